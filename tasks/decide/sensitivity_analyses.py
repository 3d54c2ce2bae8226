"""The doubts that can withhold a verdict. Each gives the other readings of the same data, or None if it is absent."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import copysign, inf

from liftsift.formatting import exact, listing, quoted
from liftsift.results import Check
from liftsift.spec.fixes import mended, told
from liftsift.stats.diagnostics.srm_and_balance import selection_bias
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.decide.metric_status import gain
from liftsift.tasks.decide.reanalysis import Rereader
from liftsift.tasks.decide.withhold_verdicts import Doubt, Reading
from liftsift.tasks.estimate import Fit, Fitted, Fitter
from liftsift.tasks.estimate.effect_rows import DISAGREEMENT_LEVEL
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.assignment.selection_bias import Tilt, tilts
from liftsift.tasks.validate.findings import Finding

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evidence:
    dataset: Dataset
    aggregates: Aggregates
    fit: Fit
    checks: list[Check]
    rereader: Rereader

    @property
    def interim(self) -> bool:
        return self.dataset.timeline.look == "interim"

    def reading(self, others: Iterable[Fitted]) -> Reading:
        return Reading(self.dataset.spec, self.fit.headlines.replacing(others))

    def shifted(self, headline: Fitted, change: float) -> Fitted:
        """As if its difference had come out larger by that much."""
        row = headline.row
        fitter = Fitter(self.dataset.spec, self.aggregates, self.aggregates.metrics[row.metric], self.interim)
        return fitter.estimate(row.metric, headline.arm, row.estimator, change)

    def biased(self, biases: Iterable[tuple[Fitted, float]]) -> list[Reading]:
        """With each headline's bias taken off, in whichever direction made the verdict."""
        weaker, worse = [], []
        for headline, bias in biases:
            metric, difference = (
                self.dataset.spec.metrics[headline.row.metric],
                headline.test.comparison.difference.value if headline.test else 0,
            )
            toward_zero = -copysign(min(bias, abs(difference)), difference)
            weaker.append(self.shifted(headline, toward_zero))
            worse.append(
                self.shifted(headline, -gain(bias, metric.better) if metric.role == "guardrail" else toward_zero)
            )
        return [self.reading(weaker), self.reading(worse)]

    def deciding(self, metrics: Sequence[str] | None) -> list[str]:
        """The metrics of the verdict that are made of any of these, or all of them."""
        spec = self.dataset.spec
        return [name for name in spec.deciding if metrics is None or set(metrics) & set(spec.parts(name))]


def selection(evidence: Evidence) -> Doubt | None:
    """The units that only one variant has could be the most extreme, in whichever direction made the verdict."""
    spec = evidence.dataset.spec
    clear = [tilt for tilt in tilts(evidence.dataset, evidence.aggregates) if tilt.is_clear]
    touched = [(name, tilt) for name in spec.deciding for tilt in clear if tilt.metric in (None, name)]
    if not touched:
        return None
    biases = [
        (headline, sum(_bias(evidence, headline, tilt) for tilt in own))
        for (name, _), headline in evidence.fit.headlines.fitted.items()
        if headline.test and (own := [tilt for each, tilt in touched if (each, tilt.arm) == (name, headline.arm)])
    ]
    gapped = list(dict.fromkeys(quoted(name) for name, tilt in touched if tilt.metric))
    causes = [f"which units have a value of {listing(gapped)}"] * bool(gapped)
    causes += ["the sizes of their clusters"] * any(tilt.metric is None for _, tilt in touched)
    mend = "Set `missing: zero` if no value means none" if gapped else "Find the units that were lost"
    return Doubt(
        "selection",
        f"the variants differ in {' and in '.join(causes)}",
        f"{mend}, or `accept: [selection]` to compare them all the same.",
        evidence.biased(biases),
    )


def _bias(evidence: Evidence, headline: Fitted, tilt: Tilt) -> float:
    assert headline.test
    name, fuller = headline.row.metric, tilt.arm if tilt.treatment > tilt.control else 0
    summarised, summary = evidence.aggregates.metrics[name], evidence.aggregates.summaries[name]
    of_values = headline.row.estimator != "weighted" and evidence.dataset.spec.metrics[name].is_a_mean
    of_values &= summary.lowest is not None
    return selection_bias(
        summarised.against(tilt.arm)[fuller],
        headline.test.comparison.difference.influence[fuller],
        summarised.layout.metrics[name].plain.outcome,
        surplus=1 - min(tilt.control, tilt.treatment) / max(tilt.control, tilt.treatment),
        span=(summary.highest or 0) - (summary.lowest or 0) if of_values else inf,
    )


def unstated_missing(evidence: Evidence) -> Doubt | None:
    spec = evidence.dataset.spec
    unstated = {name: {"missing": "drop"} for name, metric in spec.metrics.items() if metric.has_unstated_missing}
    if not (deciding := evidence.deciding(list(unstated))):
        return None
    names = dict.fromkeys(quoted(part) for name in deciding for part in spec.parts(name) if part in unstated)
    return Doubt(
        "unstated_missing",
        f"units with no events count as zero in {listing(names)}, and leaving them out gives another verdict",
        "Say which is meant, with `missing: drop` or `missing: zero`.",
        [evidence.reading(evidence.rereader.headlines(spec.with_metrics(unstated), deciding) or ())],
        open_question=True,
    )


def margin(evidence: Evidence) -> Doubt | None:
    spec = evidence.dataset.spec
    sizes = {name: each.margin for name, each in spec.metrics.items() if each.margin and each.has_doubtful_margin}
    if not sizes:
        return None
    meant = listing(f"{exact(size)} on {quoted(name)} may mean {exact(size)}%" for name, size in sizes.items())
    in_percent = spec.with_metrics({name: {"margin": size / 100} for name, size in sizes.items()})
    readings = [Reading(in_percent, evidence.fit.headlines)]
    return Doubt("margin", f"the margin of {meant}", "Write the `margin` with a percent sign.", readings)


def weighting(evidence: Evidence) -> Doubt | None:
    """For a weighted headline that was not overruled outright, but that its unweighted twin tells against."""
    spec = evidence.dataset.spec
    estimates = {(each.row.metric, each.row.variant, each.row.estimator): each for each in evidence.fit.estimates}
    twins = (
        (each, estimates[name, variant, spec.without_weights(name)])
        for (name, variant), each in evidence.fit.headlines.fitted.items()
        if each.row.estimator == "weighted" and name in spec.deciding
    )
    if not (rivals := [rival for weighted, rival in twins if _contradicts(rival, weighted, spec.fdr.alpha)]):
        return None
    names = listing(dict.fromkeys(quoted(each.row.metric) for each in rivals))
    return Doubt(
        "weighting",
        f"the unweighted estimate of {names} gives another verdict",
        f"Set `estimator: {rivals[0].row.estimator}` to go by the total, or `accept: [weighting]`.",
        [evidence.reading(rivals)],
    )


def _contradicts(rival: Fitted, weighted: Fitted, alpha: float) -> bool:
    """The two differ by more than chance, or the unweighted one finds a change that the weighted one does not."""
    if not (rival.test and weighted.test and weighted.disagreement_p):
        return False
    theirs, ours = rival.test.inference, weighted.test.inference
    missed = theirs.p_value <= alpha and ours.one_sided_p(rise=theirs.rises) > alpha / 2
    return missed or weighted.disagreement_p < DISAGREEMENT_LEVEL


def covariate_balance(evidence: Evidence) -> Doubt | None:
    """A covariate that the treatment has already moved takes the effect out with it."""
    if not any((check.name, check.status) == ("covariate_balance", "warn") for check in evidence.checks):
        return None
    plain = [each for each in evidence.fit.estimates if each.row.estimator == "plain"]
    return Doubt(
        "covariate_balance",
        "the variants differ in what they are adjusted for, and the plain estimate gives another verdict",
        "Set `estimator: plain` if the treatment could have changed that, or else `accept: [covariate_balance]`.",
        [evidence.reading(plain)],
    )


DOUBTS: tuple[Callable[[Evidence], Doubt | None], ...] = (
    selection,
    unstated_missing,
    margin,
    weighting,
    covariate_balance,
)


def suspected(evidence: Evidence, findings: list[Finding]) -> Iterator[Doubt]:
    """The doubts that checks raised. Faults can add up, so all that the spec does not accept are mended at once too."""
    spec, reread = evidence.dataset.spec, evidence.rereader
    raised = [(each, each.suspicion, evidence.deciding(each.suspicion.metrics)) for each in findings if each.suspicion]
    raised = [(each, suspicion, names) for each, suspicion, names in raised if names]
    others = {each.name: (list(each.mends), names) for each, it, names in raised if it.can_be_undone and not it.bias}
    if len(joint := [name for name in others if name not in spec.accept]) > 1:
        others[""] = (
            [mend for name in joint for mend in others[name][0]],
            list(dict.fromkeys(n for name in joint for n in others[name][1])),
        )
    readings = {}
    for name, (mends, names) in sorted(others.items(), key=lambda item: not reread.is_held(mended(spec, item[1][0]))):
        log.info("Deciding again, with %s", told(mends))
        if (headlines := reread.headlines(mended(spec, mends), names)) is not None:
            readings[name] = evidence.reading(headlines)
    for finding, suspicion, names in raised:
        own = [readings[key] for key in (finding.name, *[""] * (finding.name in joint)) if key in readings]
        if suspicion.bias:
            touched = [
                each for each in evidence.fit.headlines.fitted.values() if each.row.metric in names and each.test
            ]
            own = evidence.biased((each, suspicion.bias * abs(each.row.mean_control or 0)) for each in touched)
        mend = f"Set {told(finding.mends)}" if finding.mends else suspicion.mend
        mend = f"{mend}, or `accept: [{finding.name}]`."
        yield Doubt(finding.name, suspicion.cause, mend, own, suspicion.bears_on_any, suspicion.variants)
