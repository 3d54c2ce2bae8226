"""Compares the treatments with one another on the primary metrics."""

from collections.abc import Mapping

from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.estimate.effect_rows import EffectFitter, FittedEffect
from liftsift.tasks.estimate.estimators import ESTIMATORS
from liftsift.tasks.estimate.headline_estimates import Boundaries, Headlines

Pairs = Mapping[tuple[str, str, str], FittedEffect]
"""Estimates by metric, variant, and the treatment that it is compared against."""


def compare_treatments(
    spec: Spec, aggregates: Aggregates, headlines: Headlines, boundaries: Boundaries, *, interim: bool
) -> Pairs:
    """Estimate each ordered pair as if one were control, with the simpler of their two headline estimators."""
    treatments, two_sided, pairs = list(enumerate(aggregates.variants))[1:], spec.with_two_sided_tests(), {}
    for metric in spec.primary if len(treatments) > 1 else ():
        for base_arm, against in treatments:
            rebased = aggregates.with_control(base_arm, metric)
            for arm, variant in treatments:
                if arm == base_arm:
                    continue
                used = {headlines.fitted[metric, name].row.estimator for name in (variant, against)}
                estimator = next(name for name in ESTIMATORS if name in used)
                # Both orders of a pair must have the same boundary.
                boundary = boundaries.get((metric, min(variant, against)))
                fitter = EffectFitter(two_sided, rebased, rebased.metrics[metric], interim, boundary)
                pairs[metric, variant, against] = fitter.estimate(metric, arm, estimator)
    return pairs
