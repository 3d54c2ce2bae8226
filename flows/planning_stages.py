"""The order of the stages of an A/A test and of a power analysis. Neither publishes anything."""

from liftsift.engine import engine_for
from liftsift.errors import InputError
from liftsift.results.aa_and_power import AaTest, PowerAnalysis
from liftsift.spec import Spec
from liftsift.tasks.aggregate import aggregate
from liftsift.tasks.ingest import Frames, read_dataset
from liftsift.tasks.plan import compute_power, measure_error_rates
from liftsift.tasks.validate import declare_event_columns, validate, validate_aggregates
from liftsift.timeline import AsOf, Timeline

MAX_SPLITS = 100_000


def run_aa_test(
    spec: Spec, as_of: AsOf, *, frames: Frames | None = None, splits: int, lift: float, seed: int | None
) -> AaTest:
    """Read and check the spec's data, then measure each estimator's error rates over random splits of the units."""
    if not 2 <= splits <= MAX_SPLITS:
        raise InputError(f"The number of random splits must be from 2 to {MAX_SPLITS:,}, not {splits}.")
    if seed is not None and seed < 0:
        raise InputError("The random seed cannot be negative.")
    if spec.totals:
        raise InputError(
            "An A/A test splits units at random, so it needs a row for each unit. "
            "Give the spec a `units` table in place of `totals`."
        )
    _check_lift_range(lift)
    with engine_for(spec) as engine:
        dataset = read_dataset(
            engine, spec, Timeline.of(spec, as_of), frames, declare_columns=declare_event_columns, copy=True
        )
        checks = validate(engine, dataset).checks
        aggregates = aggregate(engine, dataset, trend="none")
        checks += validate_aggregates(dataset, aggregates)
        seed = spec.seed if seed is None else seed
        result = measure_error_rates(dataset, aggregates, checks, splits=splits, lift=lift, seed=seed)
        dataset.require_unchanged(engine)
        return result


def run_power_analysis(
    spec: Spec, as_of: AsOf, *, frames: Frames | None = None, lift: float, power: float, units_per_day: float | None
) -> PowerAnalysis:
    """Read and check the spec's data, then find each estimator's detectable lift, sample size and duration."""
    if not 0.5 <= power < 1:
        raise InputError(f"Power must be at least 0.5 and below 1, such as 0.8, not {power}.")
    if units_per_day is not None and not 0 < units_per_day < 1e15:
        raise InputError("The number of new units per day must be above zero.")
    if not abs(lift) > 1e-9:
        raise InputError("A lift of zero cannot be detected. Give the lift to plan for, such as 0.05 for 5%.")
    _check_lift_range(lift)
    with engine_for(spec) as engine:
        dataset = read_dataset(
            engine, spec, Timeline.of(spec, as_of), frames, declare_columns=declare_event_columns, copy=True
        )
        checks = validate(engine, dataset).checks
        aggregates = aggregate(engine, dataset, trend="none" if units_per_day else "all")
        checks += validate_aggregates(dataset, aggregates)
        result = compute_power(dataset, aggregates, checks, lift=lift, power=power, units_per_day=units_per_day)
        dataset.require_unchanged(engine)
        return result


def _check_lift_range(lift: float) -> None:
    if not -1 < lift <= 1:
        raise InputError(f"The lift must be above −1 and at most 1, not {lift:g}. It is a proportion, so 5% is 0.05.")
