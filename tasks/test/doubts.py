"""The doubts that can withhold a verdict. Each gives the other readings of the same data, or None if it is absent."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import copysign, inf

from liftsift.formats import exact, listing, quoted
from liftsift.stats.testing.balance import selection_bias
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.fit import Fit, Fitted, Fitter, estimates_of
from liftsift.tasks.fit.rows import DISAGREEMENT_LEVEL
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.test.standing import gain
from liftsift.tasks.test.withholding import Doubt, Reading
from liftsift.tasks.validate.selection import Tilt, tilts


@dataclass(frozen=True)
class Evidence:
    dataset: Dataset
    aggregates: Aggregates
    fit: Fit

    @property
    def interim(self) -> bool:
        return self.dataset.timeline.look == "interim"

    def reading(self, others: Iterable[Fitted]) -> Reading:
        return Reading(self.dataset.spec, self.fit.headlines.replacing(others))


def selection(evidence: Evidence) -> Doubt | None:
    """The units that only one variant has could be the most extreme, in whichever direction made the verdict."""
    spec = evidence.dataset.spec
    clear = [tilt for tilt in tilts(evidence.dataset, evidence.aggregates) if tilt.is_clear]
    touched = [(name, tilt) for name in spec.deciding for tilt in clear if tilt.metric in (None, name)]
    if not touched:
        return None
    weaker, worse = [], []
    for name, arm in dict.fromkeys((name, tilt.arm) for name, tilt in touched):
        headline = evidence.fit.headlines.fitted[name, evidence.aggregates.variants[arm]]
        if not headline.test:
            continue
        metric, difference = spec.metrics[name], headline.test.comparison.difference.value
        bias = sum(_bias(evidence, headline, tilt) for each, tilt in touched if (each, tilt.arm) == (name, arm))
        fitter = Fitter(spec, evidence.aggregates, evidence.aggregates.metrics[name], evidence.interim)
        toward_zero = -copysign(min(bias, abs(difference)), difference)
        toward_harm = -gain(bias, metric.better) if metric.role == "guardrail" else toward_zero
        weaker.append(fitter.estimate(name, arm, headline.row.estimator, toward_zero))
        worse.append(fitter.estimate(name, arm, headline.row.estimator, toward_harm))
    gapped = list(dict.fromkeys(quoted(name) for name, tilt in touched if tilt.metric))
    causes = [f"which units have a value of {listing(gapped)}"] * bool(gapped)
    causes += ["the sizes of their clusters"] * any(tilt.metric is None for _, tilt in touched)
    mend = "Set `missing: zero` if no value means none" if gapped else "Find the units that were lost"
    return Doubt(
        "selection",
        f"the variants differ in {' and in '.join(causes)}",
        f"{mend}, or `accept: [selection]` to compare them all the same.",
        [evidence.reading(weaker), evidence.reading(worse)],
    )


def _bias(evidence: Evidence, headline: Fitted, tilt: Tilt) -> float:
    assert headline.test
    name, fuller = headline.row.metric, tilt.arm if tilt.treatment > tilt.control else 0
    summarised, summary = evidence.aggregates.metrics[name], evidence.aggregates.summaries[name]
    of_values = headline.row.estimator != "weighted" and not evidence.dataset.spec.metrics[name].ratio
    return selection_bias(
        summarised.arms[fuller],
        headline.test.comparison.difference.influence[fuller],
        summarised.layout.metrics[name].plain.outcome,
        surplus=1 - min(tilt.control, tilt.treatment) / max(tilt.control, tilt.treatment),
        span=(summary.highest or 0) - (summary.lowest or 0) if of_values else inf,
    )


def unstated_missing(evidence: Evidence) -> Doubt | None:
    if not (found := evidence.aggregates.otherwise.get("unstated_missing")):
        return None
    spec, (other, aggregates) = evidence.dataset.spec, found
    estimates = estimates_of(other, aggregates, interim=evidence.interim).values()
    parts = (part for name in aggregates.metrics for part in spec.parts(name))
    names = dict.fromkeys(quoted(part) for part in parts if spec.metrics[part].has_unstated_missing)
    return Doubt(
        "unstated_missing",
        f"units with no events count as zero in {listing(names)}, and leaving them out gives another verdict",
        "Say which is meant, with `missing: drop` or `missing: zero`.",
        [evidence.reading(each for own in estimates for each in own if each.row.headline)],
        open_question=True,
    )


def margin(evidence: Evidence) -> Doubt | None:
    spec = evidence.dataset.spec
    sizes = {name: each.margin for name, each in spec.metrics.items() if each.margin and each.has_doubtful_margin}
    if not sizes:
        return None
    told = listing(f"{exact(size)} on {quoted(name)} may mean {exact(size)}%" for name, size in sizes.items())
    in_percent = spec.with_metrics({name: {"margin": size / 100} for name, size in sizes.items()})
    readings = [Reading(in_percent, evidence.fit.headlines)]
    return Doubt("margin", f"the margin of {told}", "Write the `margin` with a percent sign.", readings)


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


DOUBTS: tuple[Callable[[Evidence], Doubt | None], ...] = (selection, unstated_missing, margin, weighting)
