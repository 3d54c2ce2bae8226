"""From the latest final readout of each experiment in an output folder to comparisons."""

import math
from pathlib import Path

import pandas as pd

from liftsift.errors import InputError
from liftsift.formatting import join_names, pluralize, quote
from liftsift.results import RESULTS_FILE, Effect, Input, Results, read_results
from liftsift.results.run_history import read_histories
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.stats.testing.fisher_exact import FisherExactTest
from liftsift.stats.testing.skewed_metrics import WelchAndPooledTest
from liftsift.stats.testing.two_proportions import LikelihoodRatioTest
from liftsift.tasks.decide.metric_status import find_shipping_objection, orient_to_better
from liftsift.tasks.ingest.connectors.file_discovery import find_files, fingerprint
from liftsift.tasks.portfolio.comparisons import Entries
from liftsift.tasks.portfolio.shipped_impact import shipped_totals
from liftsift.tasks.validate.findings import Finding, must_be_zero

OF_READOUTS = ("path", "name", "metric", "alpha", "prior_scale", "seed")
STAKES = ("profit", "cost")


def from_readouts(spec: PortfolioSpec, out: Path) -> Entries:
    for key in spec.model_dump(exclude_defaults=True).keys() - OF_READOUTS:
        raise InputError(f"{out}: `{key}` applies to a table of arms. For readouts, each one's own spec says that.")
    finals: dict[str, Path | None] = {}
    for folder, history in read_histories(out).items():
        for name in history.damaged:
            raise InputError(f"{folder / name}: this run is damaged, and could be a latest one. Restore or move it.")
        for run in history.runs:
            if run.look and not finals.get(run.title):
                finals[run.title] = folder / run.name / RESULTS_FILE if run.look == "final" else None
    files = [file for _, file in sorted(finals.items()) if file]
    if not files:
        raise InputError(f"{out}: there is no final readout here. Name an output folder, or a table of arms.")
    readouts = [read_results(file) for file in files]
    if spec.metric and not any(each.metric == spec.metric for results in readouts for each in results.metrics):
        raise InputError(f"{out}: no final readout has the metric {quote(spec.metric)}.")
    stated = [key for key in STAKES if any(key in results.spec for results in readouts)]
    arms = [_arm(results, row, spec, stated) for results in readouts for row in _headlines(results, spec.metric)]
    running = [quote(name) for name, file in sorted(finals.items()) if not file]
    message = f"Read the latest final readout of {pluralize(len(files), 'experiment')}."
    message += f" Left out, with no final readout: {join_names(running)}." * bool(running)
    digest = fingerprint([found for file in files for found in find_files(file.name, file.parent, out)])
    source = Input(source="readouts", path=spec.path, files=len(files), rows=len(arms), fingerprint=digest)
    numbers = dict.fromkeys(("mean_control", "mean_treatment", "lift", "log_lift", "se", *STAKES), float)
    findings = [Finding("readouts", len(running), [must_be_zero(0)], message)]
    return Entries(spec, pd.DataFrame(arms).astype(numbers), findings, [source], shipped_totals(readouts))


def _headlines(results: Results, wanted: str | None) -> list[Effect]:
    """The wanted metric's, or else the first primary one's."""
    metric = min(results.metrics, key=lambda each: (each.metric != wanted, each.role != "primary"))
    return [row for row in results.effects if row.headline and row.metric == metric.metric]


def _arm(results: Results, row: Effect, spec: PortfolioSpec, stated: list[str]) -> dict[str, object]:
    metric = next(each for each in results.metrics if each.metric == row.metric)
    reason, log_lift, se = None, None, None
    if not results.valid:
        reason = "The readout failed validation."
    elif row.metric != spec.metric if spec.metric else metric.role != "primary":
        reason = "The readout lacks the metric to rank by."
    elif lacking := [key for key in stated if key not in results.spec]:
        reason = f"The spec has no `{lacking[0]}`, though others have."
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
        # The correction of section 4.2, with the variance shared between the arms as their sizes suggest.
        imbalance = (row.n_control - row.n_treatment) / (row.n_control + row.n_treatment)
        log_lift, reason = math.log1p(row.lift) + imbalance * se**2 / 2, find_shipping_objection(results, row.variant)
    return {
        "test": results.experiment,
        "arm": row.variant,
        "label": row.metric,
        "control": results.control,
        **row.model_dump(include={"n_control", "n_treatment", "mean_control", "mean_treatment", "lift"}),
        **{key: results.spec.get(key, None if key in stated else 1.0) for key in STAKES},
        "log_lift": log_lift,
        "se": se,
        "direction": orient_to_better(1.0, metric.better),
        "reason": reason,
    }


def _log_lift_se(results: Results, row: Effect, lift: float, lift_se: float) -> float:
    """Where the readout did not trust the estimate's own error, it is at least what the readout's test implies."""
    z = next((each.z for each in results.family if (each.metric, each.variant) == (row.metric, row.variant)), 0)
    implied = abs(math.log1p(lift) / z) if row.test in (WelchAndPooledTest.name, LikelihoodRatioTest.name) and z else 0
    return max(lift_se / (1 + lift), implied)
