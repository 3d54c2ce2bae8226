"""What each estimator gains over the plain one, and whether weighting changed the answer."""

from collections.abc import Iterator

from liftsift.results import Effect, Sensitivity
from liftsift.stats.testing.fisher_exact import Exact
from liftsift.tasks.estimate.effect_rows import Fitted
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY


def sensitivity(dataset: Dataset, estimates: list[Fitted]) -> Iterator[Sensitivity]:
    """From one metric's estimates in one variant. A metric with no other estimator than `plain` gives nothing."""
    rows = {each.row.estimator: each.row for each in estimates}
    plain, cohort = rows["plain"], dataset.cohort
    if plain.se is None or plain.test == Exact.name or len(rows) < 2:
        return
    entry_days = (cohort.last - cohort.first) / DAY if cohort.first is not None and cohort.last is not None else 0
    unweighted = rows[dataset.spec.without_weights(plain.metric)]
    for each in estimates:
        row = each.row
        if row.se is None or row.effect is None:
            continue
        # Each lift's error grows with that lift, so comparing them would reward an estimator for finding less.
        left = (row.se / plain.se) ** 2
        if row.lift_se and plain.lift_se and min(_growth(row), _growth(plain)) > 0:
            left = (row.lift_se / _growth(row) / (plain.lift_se / _growth(plain))) ** 2
        yield Sensitivity(
            metric=row.metric,
            variant=row.variant,
            estimator=row.estimator,
            variance_removed=1 - left,
            worth_units=round(sum(cohort.units) * (1 / left - 1)),
            worth_days=entry_days * (1 / left - 1) if entry_days >= 1 else None,
            signal_to_noise=abs(row.effect) / row.se,
            percent_bias=_percent_bias(row, unweighted) if row.estimator == "weighted" else None,
            disagreement_p=each.disagreement_p,
        )


def _growth(row: Effect) -> float:
    """The treatment's mean over control's."""
    return row.mean_treatment / row.mean_control if row.mean_treatment and row.mean_control else 0.0


def _percent_bias(weighted: Effect, unweighted: Effect) -> float | None:
    """Liou and Taylor's (20)."""
    return 100 * (1 - (weighted.effect or 0) / unweighted.effect) if unweighted.effect else None
