"""The report's comparison of estimators: what each is worth, and which to use."""

from dataclasses import dataclass
from statistics import fmean

from liftsift.formatting import format_percent
from liftsift.results import Effect, MetricInfo, Sensitivity, WeightingInfo
from liftsift.tasks.publish.report.sections.scorecard import NOTHING, difference

NOTABLE = 0.02


@dataclass(frozen=True)
class Gain:
    """One estimator, averaged over the variants. `changes` has its estimate for each."""

    estimator: str
    headline: bool
    changes: list[str]
    removed: float
    worth: str


@dataclass(frozen=True)
class Comparison:
    gains: list[Gain]
    advice: str | None


def comparison(
    metric: MetricInfo, rows: list[Sensitivity], effects: list[Effect], info: WeightingInfo | None
) -> Comparison | None:
    """None where no estimator gains anything to speak of."""
    gains = [_gain(name, metric, rows, effects) for name in dict.fromkeys(row.estimator for row in rows)]
    in_use = any(gain.headline and gain.estimator == "weighted" for gain in gains)
    if not (in_use or any(gain.removed >= NOTABLE for gain in gains)):
        return None
    return Comparison(gains, _advice(info, in_use) if info else None)


def _gain(estimator: str, metric: MetricInfo, rows: list[Sensitivity], effects: list[Effect]) -> Gain:
    own, estimates = (
        [row for row in rows if row.estimator == estimator],
        [e for e in effects if e.estimator == estimator],
    )
    changes = [
        difference(row.effect, metric) if row.lift is None else format_percent(row.lift, signed=True)
        for row in estimates
    ]
    removed, worth = fmean(row.variance_removed for row in own), NOTHING
    if removed >= NOTABLE:
        worth = f"{float(f'{fmean(row.worth_units for row in own):.2g}'):,.0f} units"
        days = round(fmean(row.worth_days or 0 for row in own))
        worth += f" or {days:,} days" if days > 1 else ""
    return Gain(estimator, any(row.headline for row in estimates), changes, removed, worth)


def _advice(info: WeightingInfo, in_use: bool) -> str:
    if info.recommended:
        return info.why if in_use else f"{info.why} Set `estimator: weighted` before your next experiment."
    return f"{info.why} Leave out `estimator: weighted` next time." if in_use else info.why
