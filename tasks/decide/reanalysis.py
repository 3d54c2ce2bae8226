"""The same data under another spec. This replaces the readout's tables in the engine, so nothing may use them after."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.spec import Spec
from liftsift.tasks.aggregate import aggregate
from liftsift.tasks.estimate import Fitted, estimates_of
from liftsift.tasks.ingest import Dataset, Frames
from liftsift.tasks.ingest.totals.read_totals import reader_of

log = logging.getLogger(__name__)


@dataclass
class Rereader:
    """`held` is the dataset whose rows the engine now holds."""

    engine: Engine
    held: Dataset
    frames: Frames | None

    def is_held(self, other: Spec) -> bool:
        """Whether those rows serve, so that no source need be read again."""
        metrics = self.held.spec.metrics
        same_filters = all(
            name in metrics and each.where == metrics[name].where for name, each in other.metrics.items()
        )
        return same_filters and other.sources == self.held.spec.sources

    def headlines(self, other: Spec, names: Sequence[str]) -> list[Fitted] | None:
        """Of some metrics. None if that spec leaves nothing to read."""
        wanted = {part for name in names for part in (name, *other.parts(name))}
        metrics = {name: each for name, each in other.metrics.items() if name in wanted}
        spec, timeline = other.model_copy(update={"metrics": metrics, "expectations": []}), self.held.timeline
        try:
            if not self.is_held(spec):
                # Should this fail halfway, the engine holds nothing that serves.
                self.held = replace(self.held, spec=spec.model_copy(update={"metrics": {}}))
                self.held = reader_of(spec)(self.engine, spec, timeline, self.frames)
            aggregates = aggregate(self.engine, replace(self.held, spec=spec), trend="none")
        except InputError as error:
            log.info("The other reading cannot be made: %s", error)
            return None
        estimates = estimates_of(spec, aggregates, interim=timeline.look == "interim").values()
        return [each for own in estimates for each in own if each.row.headline and each.row.metric in names]
