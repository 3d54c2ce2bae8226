"""From a table of arms to comparisons of each arm with its control."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from liftsift.errors import InputError
from liftsift.formatting import join_names, pluralize, quote
from liftsift.spec.portfolio import Columns, PortfolioSpec
from liftsift.stats.ranking.log_lifts import log_ratio, log_relative_risk
from liftsift.tasks.portfolio import srm_check
from liftsift.tasks.portfolio.choose_controls import choose_controls
from liftsift.tasks.portfolio.column_roles import COUNTS
from liftsift.tasks.portfolio.comparisons import Entries
from liftsift.tasks.portfolio.read_arm_table import ArmTable, read_arms
from liftsift.tasks.validate.findings import Finding, must_be_zero
from liftsift.tasks.validate.values.balance_and_outliers import MIN_OBSERVATIONS

# Beyond this standard error of the log lift, a mean is too close to zero for its log to be near normal.
LARGEST_SE = 0.7


def from_table(spec: PortfolioSpec, folder: Path, frame: object) -> Entries:
    table = read_arms(spec, folder, frame)
    rows, findings = _completed(table), _reading(table, spec)
    if "control_n" in rows:
        if spec.control:
            raise InputError(f"{table.scan.label}: each row holds its own control. Leave out --control.")
        pairs = rows.assign(control="control")
        largest = rows.sort_values("control_n").drop_duplicates("test", keep="last")
        every_arm = pd.concat([rows, largest.assign(n=largest["control_n"], share=largest.get("control_share", 1.0))])
    else:
        controls, finding = choose_controls(table, spec)
        pairs, every_arm = _paired(rows, controls), rows
        findings += [finding, _lone_arms(rows)]
    if pairs.empty:
        raise InputError(f"{table.scan.label}: no test has two arms. Is {quote(table.roles['test'])} the test's name?")
    _require_stakes(table, pairs)
    arms = _estimated(pairs).assign(direction=-1.0 if spec.better == "lower" else 1.0)
    if spec.equal_split or "share" in table.roles:
        failing = srm_check.failing_tests(every_arm)
        findings.append(srm_check.sample_ratio(failing, declared="share" in table.roles))
        if "period" in rows and rows["period"].notna().any():
            findings.append(srm_check.faulty_periods(failing, rows, table.roles["period"]))
        aside = arms["test"].map(failing)
        arms.loc[aside, ["log_lift", "se"]] = np.nan
        arms.loc[aside, "reason"] = "The test fails the sample-ratio check."
    resolved = spec.model_copy(update={"columns": Columns(**table.roles), "metric": table.metric})
    return Entries(resolved, arms, findings, [table.input])


def _completed(table: ArmTable) -> pd.DataFrame:
    """The rows with defaults for the columns that are optional. An unnamed arm is called by its row."""
    rows = table.rows
    number = "row " + rows["place"].astype(str)
    if len(table.scan.files) > 1:
        number += " of " + rows["file"].map(lambda file: table.scan.files[file].path.name)
    defaults = {"test": number, "arm": number, "label": None, "share": 1.0, "profit": 1.0, "cost": 1.0}
    rows = rows.assign(**{role: value for role, value in defaults.items() if role not in rows})
    for role in ("profit", "cost"):
        low, high = (rows.groupby("test")[role].transform(each) for each in ("min", "max"))
        rows[role] = rows[role].fillna(low.where(low == high))
    return rows


def _reading(table: ArmTable, spec: PortfolioSpec) -> list[Finding]:
    read = join_names((f"`{role}` from {quote(name)}" for role, name in table.roles.items()), most=len(table.roles))
    last = " Each arm counts at its last checkpoint." * ("checkpoint" in table.roles)
    notes = table.scan.notes
    message = " ".join(
        [f"Read {pluralize(table.input.rows, 'row')}, with {read}.{last}", *notes.sentences("The table")]
    )
    findings = [Finding("columns", len(notes.doubts), [must_be_zero(len(notes.doubts))], message)]
    if len(table.metrics) > 1:
        message = f"Ranked by the metric {quote(table.metric)}, of {join_names(map(quote, table.metrics))}."
        advice = "It is the first by name. Choose one with --metric."
        findings.append(Finding("metric", len(table.metrics), [must_be_zero(not spec.metric)], message, advice))
    return findings


def _paired(rows: pd.DataFrame, controls: list[int]) -> pd.DataFrame:
    names = {"arm": "control", **{role: f"control_{role}" for role in COUNTS if role in rows}}
    return rows.drop(index=controls).join(
        rows.loc[controls].set_index("test")[list(names)].rename(columns=names), "test"
    )


def _lone_arms(rows: pd.DataFrame) -> Finding:
    lone = sorted(rows["test"].drop_duplicates(keep=False))
    message = (
        f"Left out, with only one arm: {join_names(map(quote, lone))}." if lone else "Every test has several arms."
    )
    return Finding("lone_arms", len(lone), [must_be_zero(len(lone))], message)


def _require_stakes(table: ArmTable, pairs: pd.DataFrame) -> None:
    """A control is never shipped, so its own row needs neither."""
    table.refuse(pairs["profit"].isna(), "{profit} is empty")
    table.refuse(pairs["cost"].isna(), "{cost} is empty")
    table.refuse(pairs["profit"] < 0, "{profit} is negative")
    table.refuse(pairs["cost"] <= 0, "{cost} is not above zero")


def _estimated(pairs: pd.DataFrame) -> pd.DataFrame:
    def both(role: str) -> np.ndarray:
        return pairs[[f"control_{role}", role]].to_numpy(float).T

    n = both("n")
    units = np.where(n > 0, n, np.nan)
    reasons: dict[str, Any]
    if "conversions" in pairs:
        conversions = both("conversions")
        means, lifts = conversions / units, log_relative_risk(conversions[0], n[0], conversions[1], n[1])
        reasons = {"Too few units convert, or too few do not, for an estimate.": np.isnan(lifts.value)}
    else:
        means, errors = both("mean"), np.sqrt(both("variance") / units)
        lifts = log_ratio(means[0], errors[0], means[1], errors[1])
        reasons = {
            f"An arm has fewer than {MIN_OBSERVATIONS} units.": (n < MIN_OBSERVATIONS).any(axis=0),
            "A mean or a variance is missing.": np.isnan(means + errors).any(axis=0),
            "A mean is below zero, or too close to it for a lift.": (means <= 0).any(axis=0) | (lifts.se > LARGEST_SE),
            "The metric does not vary.": np.isnan(lifts.value),
        }
    reason = pd.Series(np.select(list(reasons.values()), list(reasons), ""), pairs.index)
    return pairs[["test", "arm", "label", "control", "profit", "cost"]].assign(
        n_control=n[0].astype(np.int64),
        n_treatment=n[1].astype(np.int64),
        mean_control=means[0],
        mean_treatment=means[1],
        lift=(means[1] - means[0]) / np.where(means[0] == 0, np.nan, np.abs(means[0])),
        log_lift=np.where(reason == "", lifts.value, np.nan),
        se=np.where(reason == "", lifts.se, np.nan),
        reason=reason.where(reason != ""),
    )
