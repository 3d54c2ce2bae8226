"""The order of the stages for `aa` and `power`, which publish nothing."""

from functools import partial

from liftsift.engine import engine_for
from liftsift.errors import InputError
from liftsift.results.aa_and_power import AaTest, PowerAnalysis
from liftsift.spec import Spec
from liftsift.tasks.aggregate import aggregate
from liftsift.tasks.ingest import Frames, ingest
from liftsift.tasks.ingest.totals.read_totals import ingest_totals
from liftsift.tasks.plan import error_rates, power_table
from liftsift.tasks.validate import validate, validate_aggregates
from liftsift.timeline import AsOf, Timeline

MOST_SPLITS = 100_000


def aa_test(
    spec: Spec, as_of: AsOf, *, frames: Frames | None = None, splits: int, lift: float, seed: int | None
) -> AaTest:
    _require(2 <= splits <= MOST_SPLITS, f"The number of splits must be from 2 to {MOST_SPLITS:,}, not {splits}.")
    _require(seed is None or seed >= 0, "The seed cannot be negative.")
    _require(
        not spec.totals, "`aa` splits units at random, so it needs a row for each. Give `units` in place of `totals`."
    )
    _require_lift(lift)
    with engine_for(spec) as engine:
        dataset = ingest(engine, spec, Timeline.of(spec, as_of), frames, copy=True)
        checks = validate(engine, dataset).checks
        aggregates = aggregate(engine, dataset, trend="none")
        checks += validate_aggregates(dataset, aggregates)
        seed = spec.seed if seed is None else seed
        return error_rates(engine, dataset, aggregates, checks, splits=splits, lift=lift, seed=seed)


def power_analysis(
    spec: Spec, as_of: AsOf, *, frames: Frames | None = None, lift: float, power: float, units_per_day: float | None
) -> PowerAnalysis:
    _require(0.5 <= power < 1, f"Power must be at least 0.5 and below 1, such as 0.8, not {power}.")
    _require(units_per_day is None or 0 < units_per_day < 1e15, "Units per day must be above zero.")
    _require(abs(lift) > 1e-9, "A lift of zero cannot be detected. Give one such as 0.05.")
    _require_lift(lift)
    with engine_for(spec) as engine:
        read = ingest_totals if spec.totals else partial(ingest, copy=True)
        dataset = read(engine, spec, Timeline.of(spec, as_of), frames)
        checks = validate(engine, dataset).checks
        aggregates = aggregate(engine, dataset, trend="none" if units_per_day else "all")
        checks += validate_aggregates(dataset, aggregates)
        return power_table(engine, dataset, aggregates, checks, lift=lift, power=power, units_per_day=units_per_day)


def _require_lift(lift: float) -> None:
    _require(-1 < lift <= 1, f"A lift is a share above −1 and at most 1, so 5% is 0.05. This one is {lift:g}.")


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise InputError(message)
