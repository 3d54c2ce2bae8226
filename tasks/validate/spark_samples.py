"""On a cluster: which unit rows leave it."""

from liftsift.formatting import listing, quoted
from liftsift.spec.heterogeneity import SAMPLED_UNITS
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.weighting.pre_period_sample import SAMPLE_UNITS
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding


def samples(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    spec = dataset.spec
    if spec.engine != "spark":
        return None
    modelled = [
        quoted(name)
        for name, metric in spec.metrics.items()
        if aggregates.recipes[name].weighting and spec.has_history(name) and not metric.variance
    ]
    taken = [f"at most {SAMPLE_UNITS:,} units for the variance models of {listing(modelled)}"] * bool(modelled)
    taken += [
        f"at most {metric.forest.max_units or SAMPLED_UNITS:,} units for each forest of {quoted(name)}"
        + f", and {SAMPLED_UNITS:,} for its export" * metric.forest.export
        for name, metric in spec.metrics.items()
        if metric.forest
    ]
    rest = f", apart from samples: {'; '.join(taken)}" * bool(taken)
    message = f"Spark counted and aggregated all {sum(dataset.cohort.units):,} units. No unit's row left it{rest}."
    return Finding("samples", len(taken), [], message)
