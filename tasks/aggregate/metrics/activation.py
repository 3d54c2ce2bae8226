"""Finds when each unit activated, for a triggered analysis."""

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Block, Engine, sql
from liftsift.tasks.aggregate.metrics.event_blocks import ACTIVATION, Log
from liftsift.tasks.aggregate.metrics.funnels import Gate, first_through
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.events.scan_event_log import in_blocks
from liftsift.timeline import DAY, EARLIEST, LATEST

IS_ACTIVATED = sql(f"{ACTIVATION[0]} < {LATEST}")


def with_onsets(engine: Engine, dataset: Dataset) -> str:
    """The name of the cohort, with any times of activation. A unit that never activated has the latest there is."""
    if not dataset.spec.activation:
        return "cohort"
    gate = Gate.of(dataset, dataset.spec.activation)

    def work(block: Block) -> pa.Table:
        size, events = block.units.num_rows, Log(block, gate.clock).after
        (first,) = first_through([gate], {gate.clock.after: events}, size)
        moment, day = np.full(size, LATEST), np.full(size, LATEST // DAY)
        # An event that has only a date can be earlier in its day than the exposure.
        exposed = block.units.column("moment").fill_null(EARLIEST).to_numpy()
        moment[first["row"]], day[first["row"]] = np.maximum(first["moment"], exposed[first["row"]]), first["day"]
        return (
            block.units.drop_columns("block").append_column(ACTIVATION[0], [moment]).append_column(ACTIVATION[1], [day])
        )

    wanted = {gate.clock.after: ["row", "moment", *filter(None, [gate.passes])]}
    engine.derive("onsets", in_blocks(exp.select("*").from_("cohort"), dataset.block_size), wanted, work)
    return "onsets"
