"""Chooses the values of a metric's `by` column that get their own row in its breakdown."""

from dataclasses import dataclass

import numpy as np

from liftsift.engine import Engine
from liftsift.stats.array_types import Floats, Ints
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.events.scan_event_log import coded

MOST_LEVELS = 20
OTHER, MISSING = "(other)", "(missing)"


@dataclass(frozen=True, eq=False)
class Levels:
    """The commonest values' `names`, then one for the rest and one for none. Placed events have their `codes`."""

    names: list[str]
    codes: Floats

    @classmethod
    def of(cls, engine: Engine, dataset: Dataset, name: str) -> "Levels":
        """By the events of all arms together, so that none is favoured."""
        metric = dataset.spec.metrics[name]
        table = dataset.tables[str(metric.events)]
        label = table.labels[str(metric.by)]
        found = engine.rows(
            f"""SELECT {label}, {coded(label)}
                FROM (SELECT {label}, count(*) AS events FROM {table.name}
                      WHERE {table.passes(metric.where)} AND {label} NOT IN ('{OTHER}', '{MISSING}')
                      GROUP BY {label}) AS counted
                ORDER BY events DESC, {label} LIMIT {MOST_LEVELS}"""
        )
        return cls([*(level for level, _ in found), OTHER, MISSING], np.array([code for _, code in found], dtype=float))

    def numbered(self, codes: Floats) -> Ints:
        found = np.where(np.isnan(codes), len(self.codes) + 1, len(self.codes))
        for number, code in enumerate(self.codes):
            found[codes == code] = number
        return found
