"""What each estimator gains over the plain one, and whether weighting changed the answer."""

from collections.abc import Iterator

from liftsift.results import Effect, Sensitivity
from liftsift.stats.delta import satterthwaite, standard_error
from liftsift.stats.effects import compare
from liftsift.stats.inference import two_sided_p
from liftsift.tasks.aggregate import Aggregates, Summarised
from liftsift.tasks.fit.estimators import ESTIMATORS
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY


def sensitivity(dataset: Dataset, aggregates: Aggregates, arm: int, rows: list[Effect]) -> Iterator[Sensitivity]:
    """`rows` are one metric's in one variant, plain first. A metric with no other estimator gives nothing."""
    plain, cohort = rows[0], dataset.cohort
    if plain.se is None or len(rows) < 2:
        return
    entry_days = (cohort.last - cohort.first) / DAY if cohort.first is not None and cohort.last is not None else 0
    for row in rows:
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
            **_disagreement(aggregates.metrics[row.metric], row.metric, arm) if row.estimator == "weighted" else {},
        )


def _growth(row: Effect) -> float:
    """The treatment's mean over control's."""
    return row.mean_treatment / row.mean_control if row.mean_treatment and row.mean_control else 0.0


def _disagreement(summarised: Summarised, name: str, arm: int) -> dict[str, float]:
    """Liou and Taylor's percent bias (20), and a test of the gap that allows for the two estimates' covariance."""
    arms, columns = summarised.arms, summarised.layout.metrics[name]
    assert columns.weighted
    weighted = ESTIMATORS["weighted"].compare(arms, arm, columns.weighted.overall, columns)
    unweighted = compare(arms, arm, columns.weighted.overall).effect
    gap = unweighted - weighted.effect
    found = {"percent_bias": 100 * gap.value / unweighted.value} if unweighted.value else {}
    if se := standard_error(arms, gap):
        found["disagreement_p"] = two_sided_p(gap.value / se, satterthwaite(arms, gap, weighted.dof))
    return found
