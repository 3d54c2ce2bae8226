"""Stage 5: correct for multiple comparisons, and give each variant a verdict."""

import logging
from dataclasses import dataclass

from liftsift.results import Check, Decision, Effect, Hypothesis, Testing, is_valid
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.decide.best_variant import rank_variants
from liftsift.tasks.decide.fdr_families import Families
from liftsift.tasks.decide.futility import mark_if_futile
from liftsift.tasks.decide.reanalysis import SensitivityAnalysis
from liftsift.tasks.decide.sensitivity_analyses import WARNING_SOURCES, Evidence, warn_of_possible_biases
from liftsift.tasks.decide.verdict_timing import apply_timing_rules
from liftsift.tasks.decide.verdicts import DECISIVE_VERDICTS, decide
from liftsift.tasks.decide.withhold_verdicts import apply_warnings
from liftsift.tasks.estimate import Fit
from liftsift.tasks.validate.findings import Finding

__all__ = ["DecisionResults", "Families", "SensitivityAnalysis", "decide_verdicts"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DecisionResults:
    """The output of the decide stage."""

    effects: list[Effect]
    """Every estimate. The headline estimates now say whether they are significant."""
    decisions: list[Decision]
    checks: list[Check]
    """All of the readout's checks so far, with a warning for each problem that could change a verdict."""
    testing: Testing
    family: list[Hypothesis]


def decide_verdicts(
    sensitivity: SensitivityAnalysis,
    aggregates: Aggregates,
    fit: Fit,
    checks: list[Check],
    bias_findings: list[Finding],
) -> DecisionResults:
    """Find the significant effects, decide each variant's verdict, and withhold any that bad data could explain."""
    dataset = sensitivity.dataset
    evidence = Evidence(dataset, aggregates, fit, checks, sensitivity)
    families = Families.of(dataset.spec, fit.headlines, interim=evidence.interim)
    headlines, hypotheses = families.headline_rows(), families.hypotheses()
    significant = sum(bool(row.significant) for row in headlines.values())
    log.info("Significant comparisons: %d of %d", significant, len(hypotheses))
    decisions = decide(dataset.spec, list(headlines.values()), checks, interim=evidence.interim)

    # A failed check has already made every verdict invalid, so there is then nothing to withhold.
    if is_valid(checks):
        warnings = [warning for source in WARNING_SOURCES if (warning := source(evidence))]
        if not any(decision.verdict in DECISIVE_VERDICTS for decision in decisions):
            bias_findings = [
                finding for finding in bias_findings if finding.possible_bias and finding.possible_bias.can_hide_effect
            ]
        warnings += warn_of_possible_biases(evidence, bias_findings)
    else:
        warnings = []
    decisions, checks = apply_warnings(dataset.spec, decisions, warnings, checks, interim=evidence.interim)
    unaccepted = [warning for warning in warnings if warning.check not in dataset.spec.accept]
    decisions = [apply_timing_rules(dataset, decision) for decision in decisions]
    decisions = rank_variants(dataset.spec, fit, list(headlines.values()), unaccepted, decisions)
    # Stale data has less information than the calendar implies.
    if not any((check.name, check.status) == ("freshness", "warn") for check in checks):
        decisions = [mark_if_futile(dataset, fit.headlines, unaccepted, decision) for decision in decisions]

    rows = (estimate.row for estimate in fit.estimates)
    return DecisionResults(
        effects=[headlines[row.metric, row.variant] if row.headline else row for row in rows],
        decisions=decisions,
        checks=checks,
        testing=families.summary(),
        family=hypotheses,
    )
