"""Chooses the values of a metric's `by` column that get their own row in its breakdown."""

from dataclasses import dataclass

import numpy as np

from liftsift.engine import Engine
from liftsift.spec import Metric
from liftsift.stats.array_types import Floats, Ints
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.events.join_to_units import label_code_sql

MAX_LEVELS = 20
OTHER, MISSING = "(other)", "(missing)"


@dataclass(frozen=True, eq=False)
class Levels:
    """The `names` of the commonest values, then one for the rest and one for none. Blocks hold the values' `codes`."""

    names: list[str]
    codes: Floats

    @classmethod
    def of(cls, engine: Engine, dataset: Dataset, metric: Metric) -> "Levels":
        """Choose the levels by the units' events from the day of exposure on. All arms count, so none is favoured."""
        log = dataset.tables[str(metric.events)]
        label, key = log.labels[str(metric.by)], log.join_column(dataset.unit_table)
        units = f"(SELECT {key} AS unit_id, day AS exposed_day FROM {dataset.cohort.table}) AS units"
        rows = engine.rows(
            f"""SELECT {label}, {label_code_sql(label)}
                FROM (SELECT {label}, count(*) AS events FROM {log.name} JOIN {units} ON {key} = unit_id
                      WHERE coalesce(day >= exposed_day, TRUE) AND {log.passes(metric.where)}
                        AND {label} NOT IN ('{OTHER}', '{MISSING}')
                      GROUP BY {label}) AS counted
                ORDER BY events DESC, {label} LIMIT {MAX_LEVELS}"""
        )
        return cls([*(level for level, _ in rows), OTHER, MISSING], np.array([code for _, code in rows], dtype=float))

    def index_of(self, codes: Floats) -> Ints:
        """Return the position among the `names` of each event's level."""
        index = np.where(np.isnan(codes), len(self.codes) + 1, len(self.codes))
        for position, code in enumerate(self.codes):
            index[codes == code] = position
        return index
