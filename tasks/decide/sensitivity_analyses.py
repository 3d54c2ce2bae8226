"""The data-quality warnings that can withhold a verdict, each with the scenarios that test whether it matters."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import copysign, inf

from liftsift.formatting import format_exact, join_names, quote
from liftsift.results import Check
from liftsift.spec.fixes import SpecFix, apply_fixes, describe_fixes
from liftsift.stats.diagnostics.srm_and_balance import selection_bias_bound
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.decide.metric_status import has_limit, orient_to_better
from liftsift.tasks.decide.reanalysis import SensitivityAnalysis
from liftsift.tasks.decide.withhold_verdicts import DataQualityWarning, Scenario
from liftsift.tasks.estimate import EffectFitter, Fit, FittedEffect
from liftsift.tasks.estimate.effect_rows import DISAGREEMENT_WARNING_ALPHA
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.assignment.selection_bias import Imbalance, measure_imbalances
from liftsift.tasks.validate.findings import Finding, PossibleBias
from liftsift.tasks.validate.wording import label_names

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evidence:
    """Everything that the verdicts rest on, with ways to build scenarios from it."""

    dataset: Dataset
    aggregates: Aggregates
    fit: Fit
    checks: list[Check]
    sensitivity: SensitivityAnalysis

    @property
    def interim(self) -> bool:
        return self.dataset.timeline.look == "interim"

    def scenario_with(self, estimates: Iterable[FittedEffect]) -> Scenario:
        """Return the scenario in which these estimates replace the headline estimates of the same comparisons."""
        return Scenario(self.dataset.spec, self.fit.headlines.with_estimates(estimates))

    def shift_estimate(self, headline: FittedEffect, change: float) -> FittedEffect:
        """Return a headline estimate as it would be if its effect had come out larger by `change`."""
        row = headline.row
        moments, boundary = self.aggregates.metrics[row.metric], self.fit.boundaries.get((row.metric, row.variant))
        fitter = EffectFitter(self.dataset.spec, self.aggregates, moments, self.interim, boundary)
        return fitter.estimate(row.metric, headline.arm, row.estimator, change)

    def scenarios_without_bias(self, biases: Iterable[tuple[FittedEffect, float]]) -> list[Scenario]:
        """Return two scenarios that take a bias of a known size, but unknown direction, off each headline estimate.

        In the first, every effect moves towards zero. In the second, metrics with a limit move towards harm instead.
        Between them they cover whichever direction produced the verdict.
        """
        weaker_effects, worse_guardrails = [], []
        for headline, bias in biases:
            metric = self.dataset.spec.metrics[headline.row.metric]
            effect = headline.test.comparison.difference.value if headline.test else 0
            towards_zero = -copysign(min(bias, abs(effect)), effect)
            towards_harm = -orient_to_better(bias, metric.better)
            weaker_effects.append(self.shift_estimate(headline, towards_zero))
            worse_guardrails.append(self.shift_estimate(headline, towards_harm if has_limit(metric) else towards_zero))
        return [self.scenario_with(weaker_effects), self.scenario_with(worse_guardrails)]

    def find_deciding_metrics(self, affected: Sequence[str] | None) -> list[str]:
        """Return the primary metrics and guardrails that are built from any affected metric, or all for None."""
        spec = self.dataset.spec
        return [name for name in spec.deciding if affected is None or set(affected) & set(spec.parts(name))]


def warn_of_selection_bias(evidence: Evidence) -> DataQualityWarning | None:
    """Warn if the variants differ in which units are observed for a primary metric or guardrail.

    The scenarios assume the worst: that the extra units in one variant have the most extreme values possible.
    """
    imbalances = [test for test in measure_imbalances(evidence.dataset, evidence.aggregates) if test.is_significant]
    # An imbalance in cluster sizes has no metric, and affects every metric.
    by_metric = {
        name: [test for test in imbalances if test.metric in (None, name)] for name in evidence.dataset.spec.deciding
    }
    relevant = [test for tests in by_metric.values() for test in tests]
    if not relevant:
        return None
    biases = []
    for (name, _), headline in evidence.fit.headlines.fitted.items():
        in_this_arm = [test for test in by_metric.get(name, ()) if test.arm == headline.arm]
        if headline.test and in_this_arm:
            biases.append((headline, sum(_bound_selection_bias(evidence, headline, test) for test in in_this_arm)))

    differences, advice = [], "Find out which units were lost."
    if metrics := dict.fromkeys(test.metric for test in relevant if test.metric):
        differences.append(f"which units have a value of the {label_names('metric', metrics)}")
        advice = "If a missing value means zero, set `missing: zero`."
    if any(test.metric is None for test in relevant):
        differences.append("the sizes of their clusters")
    return DataQualityWarning(
        "selection",
        f"The variants differ in {' and in '.join(differences)}, so different kinds of unit are compared.",
        f"{advice} {_suggest_accepting('selection')}",
        evidence.scenarios_without_bias(biases),
    )


def _bound_selection_bias(evidence: Evidence, headline: FittedEffect, imbalance: Imbalance) -> float:
    """Return the most that a headline's effect could owe to the extra units in the arm that has more of them."""
    assert headline.test
    name = headline.row.metric
    larger_arm = imbalance.arm if imbalance.treatment > imbalance.control else 0
    metric, summary = evidence.aggregates.metrics[name], evidence.aggregates.summaries[name]
    # The range of the values also bounds the bias, but only for an unweighted mean of them.
    is_bounded_by_range = (
        headline.row.estimator != "weighted"
        and evidence.dataset.spec.metrics[name].is_a_mean
        and summary.lowest is not None
    )
    return selection_bias_bound(
        metric.reweighted_for(imbalance.arm)[larger_arm],
        headline.test.comparison.difference.influence[larger_arm],
        metric.layout.metrics[name].plain.outcome,
        surplus=1 - min(imbalance.control, imbalance.treatment) / max(imbalance.control, imbalance.treatment),
        value_range=(summary.highest or 0) - (summary.lowest or 0) if is_bounded_by_range else inf,
    )


def warn_of_unstated_missing(evidence: Evidence) -> DataQualityWarning | None:
    """Warn if a metric such as a mean of events counts units with no events as zero only because that is the default.

    The scenario leaves those units out.
    """
    spec = evidence.dataset.spec
    changes = {name: {"missing": "drop"} for name, metric in spec.metrics.items() if metric.has_unstated_missing}
    if not (deciding := evidence.find_deciding_metrics(list(changes))):
        return None
    metrics = dict.fromkeys(part for name in deciding for part in spec.parts(name) if part in changes)
    estimates = evidence.sensitivity.estimate_headlines(spec.with_metrics(changes), deciding)
    return DataQualityWarning(
        "unstated_missing",
        f"Units with no events count as zero in the {label_names('metric', metrics)}, "
        "and leaving them out gives a different verdict.",
        "Set `missing: zero` if no events means zero, as for revenue, or `missing: drop` if it means that the value "
        "is unknown, as for load time.",
        [evidence.scenario_with(estimates or ())],
        applies_to_undecided=True,
    )


def warn_of_ambiguous_margin(evidence: Evidence) -> DataQualityWarning | None:
    """Warn of a margin of 1 or more with no percent sign. The scenario reads it as a percentage."""
    spec = evidence.dataset.spec
    margins = {
        name: metric.margin for name, metric in spec.metrics.items() if metric.margin and metric.has_ambiguous_margin
    }
    if not margins:
        return None
    meanings = join_names(
        f"`margin` of {format_exact(margin)} on the metric {quote(name)} may mean {format_exact(margin)}%"
        for name, margin in margins.items()
    )
    in_percent = spec.with_metrics({name: {"margin": margin / 100} for name, margin in margins.items()})
    return DataQualityWarning(
        "margin",
        f"The {meanings}, which gives a different verdict.",
        "Write the `margin` with a percent sign.",
        [Scenario(in_percent, evidence.fit.headlines)],
    )


def warn_of_weighting(evidence: Evidence) -> DataQualityWarning | None:
    """Warn if a variance-weighted headline is contradicted by its unweighted estimate, which the scenario uses.

    A gross disagreement has already made the unweighted estimate the headline, so this covers the milder ones.
    """
    spec = evidence.dataset.spec
    estimates = {
        (estimate.row.metric, estimate.row.variant, estimate.row.estimator): estimate
        for estimate in evidence.fit.estimates
    }
    contradicting = []
    for (name, variant), headline in evidence.fit.headlines.fitted.items():
        if headline.row.estimator == "weighted" and name in spec.deciding:
            unweighted = estimates[name, variant, spec.unweighted_estimator(name)]
            if _contradicts(unweighted, headline, spec.fdr.alpha):
                contradicting.append(unweighted)
    if not contradicting:
        return None
    metrics = label_names("metric", dict.fromkeys(estimate.row.metric for estimate in contradicting))
    return DataQualityWarning(
        "weighting",
        f"The unweighted estimate of the {metrics} gives a different verdict from the variance-weighted one.",
        f"To decide by the effect on the total, set `estimator: {contradicting[0].row.estimator}`. "
        f"{_suggest_accepting('weighting')}",
        [evidence.scenario_with(contradicting)],
    )


def _contradicts(unweighted: FittedEffect, weighted: FittedEffect, alpha: float) -> bool:
    """Return whether the two estimates differ beyond chance, or only the unweighted one finds a significant change."""
    if not (unweighted.test and weighted.test and weighted.disagreement_p):
        return False
    unweighted_result, weighted_result = unweighted.test.inference, weighted.test.inference
    weighted_misses_change = (
        unweighted_result.p_value <= alpha
        and weighted_result.one_sided_p(rise=unweighted_result.effect_is_positive) > alpha / 2
    )
    return weighted_misses_change or weighted.disagreement_p < DISAGREEMENT_WARNING_ALPHA


def warn_of_covariate_imbalance(evidence: Evidence) -> DataQualityWarning | None:
    """Warn if a covariate is imbalanced. The scenario uses the unadjusted estimates.

    Adjusting for a covariate that the treatment has changed removes part of the effect.
    """
    if not any((check.name, check.status) == ("covariate_balance", "warn") for check in evidence.checks):
        return None
    unadjusted = [estimate for estimate in evidence.fit.estimates if estimate.row.estimator == "plain"]
    return DataQualityWarning(
        "covariate_balance",
        "The variants differ in a covariate that the results are adjusted for, "
        "and the unadjusted estimate gives a different verdict.",
        "If the treatment could have changed that covariate, set `estimator: plain`. "
        f"{_suggest_accepting('covariate_balance')}",
        [evidence.scenario_with(unadjusted)],
    )


# Each returns a warning, or None if its problem is absent. Only a warning that changes a verdict is ever shown.
WARNING_SOURCES: tuple[Callable[[Evidence], DataQualityWarning | None], ...] = (
    warn_of_selection_bias,
    warn_of_unstated_missing,
    warn_of_ambiguous_margin,
    warn_of_weighting,
    warn_of_covariate_imbalance,
)


@dataclass(frozen=True)
class _Problem:
    """A check's possible bias, with its spec fixes and the primary metrics and guardrails that it affects."""

    check: str
    bias: PossibleBias
    fixes: Sequence[SpecFix]
    metrics: list[str]


@dataclass(frozen=True)
class _Rerun:
    """One re-estimation of some metrics, with the fixes of one or more checks applied to the spec."""

    checks: list[str]
    fixes: list[SpecFix]
    metrics: list[str]

    @classmethod
    def fixing(cls, problems: list[_Problem]) -> "_Rerun":
        """Return the rerun that applies all these problems' fixes at once."""
        return cls(
            checks=[problem.check for problem in problems],
            fixes=[fix for problem in problems for fix in problem.fixes],
            metrics=list(dict.fromkeys(metric for problem in problems for metric in problem.metrics)),
        )


def warn_of_possible_biases(evidence: Evidence, findings: list[Finding]) -> list[DataQualityWarning]:
    """Return a warning for each check whose possible bias affects a primary metric or guardrail.

    Its scenarios take off a bias of known size, or else apply the check's spec fixes. A problem that cannot be
    corrected has no scenarios, so no verdict stands.
    """
    problems = _find_deciding_problems(evidence, findings)
    scenarios_by_check = _run_reruns(evidence, _plan_reruns(problems, accepted=evidence.dataset.spec.accept))
    warnings = []
    for problem in problems:
        if problem.bias.has_known_size:
            scenarios = _remove_known_bias(evidence, problem)
        else:
            scenarios = scenarios_by_check.get(problem.check, [])
        advice = f"Set {describe_fixes(problem.fixes)}." if problem.fixes else problem.bias.advice
        warnings.append(
            DataQualityWarning(
                problem.check,
                problem.bias.cause,
                f"{advice} {_suggest_accepting(problem.check)}",
                scenarios,
                applies_to_undecided=problem.bias.can_hide_effect,
                variants=problem.bias.variants,
            )
        )
    return warnings


def _find_deciding_problems(evidence: Evidence, findings: list[Finding]) -> list[_Problem]:
    """Return the findings' possible biases, without those that affect only secondary metrics."""
    problems = []
    for finding in findings:
        if (bias := finding.possible_bias) and (metrics := evidence.find_deciding_metrics(bias.metrics)):
            problems.append(_Problem(finding.name, bias, finding.fixes, metrics))
    return problems


def _plan_reruns(problems: list[_Problem], accepted: Sequence[str]) -> list[_Rerun]:
    """Return a rerun for each problem that spec fixes can correct, and one that corrects several together.

    Problems can add up, which is why all those that the spec does not accept are also fixed at once.
    """
    fixable = [problem for problem in problems if problem.bias.is_correctable and not problem.bias.has_known_size]
    reruns = [_Rerun.fixing([problem]) for problem in fixable]
    unaccepted = [problem for problem in fixable if problem.check not in accepted]
    if len(unaccepted) > 1:
        reruns.append(_Rerun.fixing(unaccepted))
    return reruns


def _run_reruns(evidence: Evidence, reruns: list[_Rerun]) -> dict[str, list[Scenario]]:
    """Re-estimate the metrics for each rerun, and return the resulting scenarios by the name of each check it fixes.

    A rerun that leaves no usable data gives no scenario.
    """
    spec, sensitivity = evidence.dataset.spec, evidence.sensitivity
    scenarios: dict[str, list[Scenario]] = {}
    for rerun in reruns:
        log.info("Deciding again with %s, to see whether the verdict changes", describe_fixes(rerun.fixes))
        estimates = sensitivity.estimate_headlines(apply_fixes(spec, rerun.fixes), rerun.metrics)
        if estimates is not None:
            scenario = evidence.scenario_with(estimates)
            for check in rerun.checks:
                scenarios.setdefault(check, []).append(scenario)
    return scenarios


def _remove_known_bias(evidence: Evidence, problem: _Problem) -> list[Scenario]:
    """Return the scenarios that take a problem's bias of known size off the metrics it affects."""
    return evidence.scenarios_without_bias(
        (
            headline,
            problem.bias.relative_bias * abs(headline.row.mean_control or 0)
            + problem.bias.standard_errors * (headline.row.se or 0),
        )
        for headline in evidence.fit.headlines.fitted.values()
        if headline.row.metric in problem.metrics and headline.test
    )


def _suggest_accepting(check: str) -> str:
    return f"If you have checked that the data is right, override the warning with `accept: [{check}]`."
