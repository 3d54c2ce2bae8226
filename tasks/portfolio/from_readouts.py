"""Build a portfolio's comparisons from the latest final readout of each experiment in an output folder."""

import math
from pathlib import Path

import pandas as pd

from liftsift.errors import InputError
from liftsift.formatting import join_names, pluralize, quote
from liftsift.results import Effect, Input, Results
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.stats.testing.confidence_intervals import WelchTest
from liftsift.stats.testing.fisher_exact import FisherExactTest
from liftsift.tasks.decide.metric_status import find_shipping_objection, orient_to_better
from liftsift.tasks.ingest.connectors.file_discovery import find_files, fingerprint
from liftsift.tasks.portfolio.comparisons import Comparisons
from liftsift.tasks.portfolio.select_readouts import read_experiments
from liftsift.tasks.portfolio.shipped_impact import shipped_totals
from liftsift.tasks.validate.findings import Finding, must_be_zero

# The other keys of a portfolio's spec describe a table of arms.
KEYS_FOR_READOUTS = ("path", "name", "metric", "alpha", "prior_scale", "seed", "since", "until", "tags")
MONEY_KEYS = ("profit", "cost")
FLOAT_COLUMNS = ("mean_control", "mean_treatment", "lift", "log_lift", "se", *MONEY_KEYS)


def from_readouts(spec: PortfolioSpec, out: Path) -> Comparisons:
    if table_keys := spec.model_dump(exclude_defaults=True).keys() - KEYS_FOR_READOUTS:
        raise InputError(
            f"{out}: `{min(table_keys)}` applies only to a table of arms, and this is a folder of readouts. "
            "Leave it out, since each experiment's own spec is used."
        )
    everything = read_experiments(out)
    experiments = [one for one in everything if one.matches(spec) and not one.is_holdout]
    holdouts = [one for one in everything if one.matches(spec) and one.is_holdout]
    readouts = [one.results for one in experiments if one.is_final]
    if not readouts:
        if any(one.is_final and not one.is_holdout for one in everything):
            raise InputError(f"{out}: no finished experiment is within `since`, `until` and `tags`. Widen them.")
        raise InputError(
            f"{out}: this folder has no final readout{', apart from holdouts' if holdouts else ''}. "
            "Name the output folder of finished experiments, or a table of arms."
        )
    if spec.metric and not any(metric.metric == spec.metric for results in readouts for metric in results.metrics):
        raise InputError(f"{out}: no final readout has the metric {quote(spec.metric)}.")
    # If any experiment gives a profit or a cost, the default of 1 would not be comparable with it.
    required_keys = [key for key in MONEY_KEYS if any(key in results.spec for results in readouts)]
    arms = [
        _comparison(results, row, spec, required_keys)
        for results in readouts
        for row in _effects_to_rank(results, spec.metric)
    ]
    running = [quote(one.results.experiment) for one in experiments if not one.is_final]
    message = f"Read the latest final readout of {pluralize(len(readouts), 'experiment')}."
    if running:
        message += f" Left out for having no final readout: {join_names(running)}."
    if holdouts:
        message += f" Not ranked for being a holdout: {join_names(quote(one.results.experiment) for one in holdouts)}."
    if outside := len(everything) - len(experiments) - len(holdouts):
        message += f" The dates and tags leave out {pluralize(outside, 'experiment')}."
    concluded = [one for one in experiments if one.is_final or one.decision]
    files = [one.file for one in concluded + holdouts]
    digest = fingerprint([match for file in files for match in find_files(file.name, file.parent, out)])
    return Comparisons(
        spec=spec,
        arms=pd.DataFrame(arms).astype(dict.fromkeys(FLOAT_COLUMNS, float)),
        findings=[Finding("readouts", len(running), [must_be_zero(0)], message)],
        inputs=[Input(source="readouts", path=spec.path, files=len(files), rows=len(arms), fingerprint=digest)],
        has_cost="cost" in required_keys,
        shipped=shipped_totals(concluded, holdouts),
    )


def _effects_to_rank(results: Results, wanted: str | None) -> list[Effect]:
    """Return the headline effects on the wanted metric, or failing that on the first primary metric."""
    chosen = min(results.metrics, key=lambda metric: (metric.metric != wanted, metric.role != "primary"))
    return [row for row in results.effects if row.headline and row.metric == chosen.metric]


def _comparison(results: Results, row: Effect, spec: PortfolioSpec, required_keys: list[str]) -> dict[str, object]:
    """Return one variant's row of `Comparisons.arms`."""
    metric = next(metric for metric in results.metrics if metric.metric == row.metric)
    is_wanted_metric = row.metric == spec.metric if spec.metric else metric.role == "primary"
    missing_keys = [key for key in required_keys if key not in results.spec]
    reason, log_lift, se = None, None, None
    if not results.valid:
        reason = "The experiment's readout failed validation."
    elif not is_wanted_metric:
        reason = "The experiment's readout does not have the metric to rank by."
    elif missing_keys:
        reason = f"The experiment's spec has no `{missing_keys[0]}`, though other experiments' specs do."
    elif (
        row.lift is None
        or row.lift_low is None
        or not row.lift_se
        or row.lift <= -1
        or row.test == FisherExactTest.name
    ):
        reason = "The lift cannot be estimated."
    else:
        se = _log_lift_se(results, row, row.lift, row.lift_se)
        # Basu and Berman's bias correction (section 4.2), with the variance divided between the arms by their sizes.
        imbalance = (row.n_control - row.n_treatment) / (row.n_control + row.n_treatment)
        log_lift = math.log1p(row.lift) + imbalance * se**2 / 2
        reason = find_shipping_objection(results, row.variant)
    return {
        "test": results.experiment,
        "arm": row.variant,
        "label": row.metric,
        "control": results.control,
        **row.model_dump(include={"n_control", "n_treatment", "mean_control", "mean_treatment", "lift"}),
        **{key: results.spec.get(key, None if key in required_keys else 1.0) for key in MONEY_KEYS},
        "log_lift": log_lift,
        "se": se,
        "direction": orient_to_better(1.0, metric.better),
        "reason": reason,
    }


def _log_lift_se(results: Results, row: Effect, lift: float, lift_se: float) -> float:
    """Return the standard error of the log lift, by the delta method.

    Where the readout used a more careful test than Welch's, it is at least the standard error that the test implies.
    """
    z = next((test.z for test in results.family if (test.metric, test.variant) == (row.metric, row.variant)), 0)
    implied_se = abs(math.log1p(lift) / z) if row.test != WelchTest.name and z else 0
    return max(lift_se / (1 + lift), implied_se)
