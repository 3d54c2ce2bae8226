"""A notice, on Spark, of which samples of unit rows are copied out of the cluster."""

from liftsift.formatting import join_names, quote
from liftsift.spec.heterogeneity import SAMPLED_UNITS
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import SAMPLE_UNITS
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding


def report_samples(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """List the samples that are taken out of Spark to fit variance models and forests. This check never warns."""
    spec = dataset.spec
    if spec.engine != "spark":
        return None
    samples = []
    modelled_metrics = [
        quote(name)
        for name, metric in spec.metrics.items()
        if aggregates.estimator_inputs[name].weighting and spec.has_pre_period(name) and not metric.variance
    ]
    if modelled_metrics:
        samples.append(f"at most {SAMPLE_UNITS:,} units for the variance models of {join_names(modelled_metrics)}")
    for name, metric in spec.metrics.items():
        if forest := metric.forest:
            export = f", and {SAMPLED_UNITS:,} for its export" if forest.export else ""
            size = forest.max_units or SAMPLED_UNITS
            samples.append(f"at most {size:,} units for each forest of {quote(name)}{export}")
    message = f"Spark counted and aggregated all {sum(dataset.cohort.arm_sizes):,} units. "
    if samples:
        message += f"Only these samples of unit rows were copied out of Spark: {'; '.join(samples)}."
    else:
        message += "No unit rows were copied out of Spark."
    return Finding("samples", len(samples), [], message)
