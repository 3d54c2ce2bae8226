"""Measures each estimator's variance reduction against the unadjusted estimate, for the `sensitivity` table."""

from collections.abc import Iterator

from liftsift.results import Effect, Sensitivity
from liftsift.stats.testing.fisher_exact import FisherExactTest
from liftsift.tasks.estimate.effect_rows import FittedEffect
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY


def measure_variance_reduction(dataset: Dataset, estimates: list[FittedEffect]) -> Iterator[Sensitivity]:
    """Yield a row for each estimate of one metric in one variant, unless the unadjusted estimate is the only one."""
    rows = {estimate.row.estimator: estimate.row for estimate in estimates}
    plain, cohort = rows["plain"], dataset.cohort
    if plain.se is None or plain.test == FisherExactTest.name or len(rows) < 2:
        return
    entry_days = (
        (cohort.last_exposure - cohort.first_exposure) / DAY
        if cohort.first_exposure is not None and cohort.last_exposure is not None
        else 0
    )
    unweighted = rows[dataset.spec.unweighted_estimator(plain.metric)]
    for estimate in estimates:
        row = estimate.row
        if row.se is None or row.effect is None:
            continue
        variance_ratio = (row.se / plain.se) ** 2
        # A lift's standard error grows with the lift, which would reward an estimator for finding less. So the lifts
        # are compared on the log scale.
        if row.lift_se and plain.lift_se and min(_ratio_of_means(row), _ratio_of_means(plain)) > 0:
            variance_ratio = (row.lift_se / _ratio_of_means(row) / (plain.lift_se / _ratio_of_means(plain))) ** 2
        extra_sample = 1 / variance_ratio - 1
        yield Sensitivity(
            metric=row.metric,
            variant=row.variant,
            estimator=row.estimator,
            variance_removed=1 - variance_ratio,
            worth_units=round(sum(cohort.arm_sizes) * extra_sample),
            worth_days=entry_days * extra_sample if entry_days >= 1 else None,
            signal_to_noise=abs(row.effect) / row.se,
            percent_bias=_percent_bias(row, unweighted) if row.estimator == "weighted" else None,
            disagreement_p=estimate.disagreement_p,
        )


def _ratio_of_means(row: Effect) -> float:
    """Return the treatment's mean over control's, or zero if either is missing or zero."""
    return row.mean_treatment / row.mean_control if row.mean_treatment and row.mean_control else 0.0


def _percent_bias(weighted: Effect, unweighted: Effect) -> float | None:
    """Return by what percentage the weighted effect falls short of the unweighted (Liou and Taylor, equation 20)."""
    return 100 * (1 - (weighted.effect or 0) / unweighted.effect) if unweighted.effect else None
