"""Estimate the same data again under a changed spec, for a sensitivity analysis."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.spec import Spec
from liftsift.tasks.aggregate import aggregate
from liftsift.tasks.estimate import Boundaries, FittedEffect, estimate_effects
from liftsift.tasks.ingest import Dataset, Frames, read_dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SensitivityAnalysis:
    """Re-estimates metrics under other specs, and reads the sources again only when it must."""

    engine: Engine
    dataset: Dataset
    frames: Frames | None
    boundaries: Boundaries

    def _can_reuse_rows(self, spec: Spec) -> bool:
        """Return whether the dataset's rows suit a spec, because it has the same sources and metric filters."""
        loaded = self.dataset.spec
        same_filters = all(
            name in loaded.metrics and metric.where == loaded.metrics[name].where
            for name, metric in spec.metrics.items()
        )
        return same_filters and (spec.sources, spec.end) == (loaded.sources, loaded.end)

    def estimate_headlines(self, spec: Spec, metric_names: Sequence[str]) -> list[FittedEffect] | None:
        """Return some metrics' headline estimates under a spec, or None if that spec leaves no usable data."""
        spec, timeline = spec.with_only_metrics(metric_names), self.dataset.timeline
        try:
            if spec.end and spec.end != self.dataset.spec.end:
                timeline = replace(timeline, cutoff=min(timeline.cutoff, timeline.closing(spec.end)))
            if self._can_reuse_rows(spec):
                dataset = replace(self.dataset, spec=spec)
            else:
                dataset = read_dataset(self.engine, spec, timeline, self.frames)
            aggregates = aggregate(self.engine, dataset, trend="none")
        except InputError as error:
            log.info("A sensitivity analysis cannot be run: %s", error)
            return None
        return [
            estimate
            for estimates in estimate_effects(
                spec, aggregates, self.boundaries, interim=timeline.look == "interim"
            ).values()
            for estimate in estimates
            if estimate.row.headline and estimate.row.metric in metric_names
        ]
