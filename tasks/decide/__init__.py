"""Stage 5: which effects are real, and what to do about each variant."""

import logging
from dataclasses import dataclass

from liftsift.results import Check, Decision, Effect, Hypothesis, Testing, is_valid
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.decide.early_verdicts import timed
from liftsift.tasks.decide.fdr_families import Families
from liftsift.tasks.decide.reanalysis import Rereader
from liftsift.tasks.decide.sensitivity_analyses import DOUBTS, Evidence, suspected
from liftsift.tasks.decide.verdicts import DECIDED, decide
from liftsift.tasks.decide.withhold_verdicts import weigh
from liftsift.tasks.estimate import Fit
from liftsift.tasks.validate.findings import Finding

__all__ = ["Families", "Rereader", "Tested", "run_tests"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tested:
    """`checks` are all of the readout's so far, with a warning for each doubt on which a verdict turns."""

    effects: list[Effect]
    decisions: list[Decision]
    checks: list[Check]
    testing: Testing
    family: list[Hypothesis]


def run_tests(
    rereader: Rereader, aggregates: Aggregates, fitted: Fit, checks: list[Check], suspect: list[Finding]
) -> Tested:
    """A doubt may read the data again, so this must be the last stage to use the engine."""
    dataset = rereader.held
    evidence = Evidence(dataset, aggregates, fitted, checks, rereader)
    families = Families.of(dataset.spec, fitted.headlines, interim=evidence.interim)
    found, hypotheses = families.results(), families.hypotheses()
    log.info("%d of %d comparisons are significant", sum(bool(r.significant) for r in found.values()), len(hypotheses))
    decisions = decide(dataset.spec, list(found.values()), checks, interim=evidence.interim)
    doubts = [doubt for source in DOUBTS if is_valid(checks) and (doubt := source(evidence))]
    if not any(each.verdict in DECIDED for each in decisions):
        suspect = [each for each in suspect if is_valid(checks) and each.suspicion and each.suspicion.bears_on_any]
    doubts += suspected(evidence, suspect)
    decisions, checks = weigh(dataset.spec, decisions, doubts, checks, interim=evidence.interim)
    rows = (each.row for each in fitted.estimates)
    return Tested(
        effects=[found[row.metric, row.variant] if row.headline else row for row in rows],
        decisions=[timed(dataset, decision) for decision in decisions],
        checks=checks,
        testing=families.testing(),
        family=hypotheses,
    )
