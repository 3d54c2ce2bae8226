"""Rank two or more treatments on the first primary metric: the best, the contenders, and those that are beaten."""

import math

from liftsift.results import Decision, Effect, Rank
from liftsift.spec import Spec
from liftsift.stats.testing.p_values import signed_z
from liftsift.tasks.decide.metric_status import classify_movement, guardrail_status, has_limit, orient_to_better
from liftsift.tasks.decide.withhold_verdicts import DataQualityWarning
from liftsift.tasks.estimate import Fit, Headlines
from liftsift.tasks.estimate.choose_test import ComparisonTest

# Always-valid analyses get this part of alpha, because their errors add to those of the final analysis.
INTERIM_PROPORTION = 0.5


def rank_variants(
    spec: Spec, fit: Fit, rows: list[Effect], warnings: list[DataQualityWarning], decisions: list[Decision]
) -> list[Decision]:
    """Return the decisions with their ranks. They get none if a verdict, or the winner, is in doubt.

    The best variant beats every rival in a two-sided test at alpha. That is an intersection-union test, so it needs no
    correction. With no best, the contenders are those that no rival beats at one-sided alpha / (k − 1).
    """
    if not fit.pairs or any(decision.withheld or decision.verdict == "invalid" for decision in decisions):
        return decisions
    metric, alpha = spec.primary[0], spec.fdr.alpha
    if spec.sequential == "always_valid" and any(row.e_value for row in rows):
        alpha *= INTERIM_PROPORTION
    ruled_out = {row.variant for row in rows if _rules_out(spec, row)}
    running = [decision.variant for decision in decisions if decision.variant not in ruled_out]
    rivals = {variant: [other for other in running if other != variant] for variant in running}

    def beats(variant: str, rival: str, level: float) -> bool:
        test = fit.pairs[metric, variant, rival].test
        return test is not None and orient_to_better(test.z, spec.metrics[metric].better) > 0 and test.p_value <= level

    ranks: dict[str, Rank] = {}
    if best := next((variant for variant in running if all(beats(variant, r, alpha) for r in rivals[variant])), None):
        scenarios = [scenario.headlines for warning in warnings for scenario in warning.scenarios]
        for rival in rivals[best]:
            test = fit.pairs[metric, best, rival].test
            if test and not all(
                _keeps_lead(spec, fit.headlines, other, best, rival, test, alpha) for other in scenarios
            ):
                return decisions
        ranks[best] = "best"
    else:
        # With two variants, a looser level than alpha would leave a lone contender that is not the best.
        level = min(2 * alpha / max(len(running) - 1, 1), alpha)
        ranks = {name: "contender" for name in running if not any(beats(rival, name, level) for rival in rivals[name])}
    return [decision.model_copy(update={"rank": ranks.get(decision.variant, "beaten")}) for decision in decisions]


def _rules_out(spec: Spec, row: Effect) -> bool:
    """Return whether an estimate puts its variant out of the running, by harm to a metric that does not rank it."""
    metric = spec.metrics[row.metric]
    if row.metric == spec.primary[0]:
        return False
    if has_limit(metric):
        return guardrail_status(row, metric, spec.fdr.alpha) == "breached"
    return metric.role == "primary" and classify_movement(row) == "worse"


def _keeps_lead(
    spec: Spec, observed: Headlines, scenario: Headlines, best: str, rival: str, test: ComparisonTest, alpha: float
) -> bool:
    """Return whether a lead stays significant in a sensitivity analysis, which has only comparisons with control."""
    pair = [(spec.primary[0], best), (spec.primary[0], rival)]

    def lead(headlines: Headlines) -> float:
        first, second = (headlines.fitted[key].row for key in pair)
        correlation, first_se, second_se = headlines.correlation_among(pair)[0, 1], first.se or 0, second.se or 0
        variance = first_se**2 + second_se**2 - 2 * correlation * first_se * second_se
        return ((first.effect or 0) - (second.effect or 0)) / math.sqrt(variance) if variance > 0 else 0.0

    if not lead(observed):
        return True
    level = test.boundary.nominal_alpha(alpha) if test.boundary else alpha
    return abs(test.inference.z) * lead(scenario) / lead(observed) >= signed_z(level, is_positive=True)
