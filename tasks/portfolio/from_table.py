"""Build a portfolio's comparisons from a table that has a row of summary statistics for each arm."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from liftsift.errors import InputError
from liftsift.formatting import join_names, normalize_name, pluralize, quote
from liftsift.spec.portfolio import Columns, PortfolioSpec
from liftsift.stats.ranking.log_lifts import MIN_EXPECTED_COUNT, log_ratio, log_relative_risk
from liftsift.tasks.portfolio import srm_check
from liftsift.tasks.portfolio.choose_controls import choose_controls
from liftsift.tasks.portfolio.column_roles import STATISTIC_NAMES
from liftsift.tasks.portfolio.comparisons import Comparisons
from liftsift.tasks.portfolio.read_arm_table import ArmTable, read_arm_table
from liftsift.tasks.validate.findings import Finding, must_be_zero
from liftsift.tasks.validate.values.balance_and_outliers import MIN_OBSERVATIONS

# Beyond this standard error of the log lift, a mean is too close to zero for its log to be near normal.
MAX_LOG_LIFT_SE = 0.7


def from_table(spec: PortfolioSpec, folder: Path, frame: object) -> Comparisons:
    if keys := [key for key in ("since", "until", "tags") if getattr(spec, key)]:
        raise InputError(f"`{keys[0]}` applies only to a folder of readouts. Choose a table's rows with `where`.")
    table = read_arm_table(spec, folder, frame)
    rows = _with_defaults(table)
    findings = _check_columns_and_metric(table, spec)
    if "control_n" in rows:
        if spec.control:
            raise InputError(f"{table.scan.label}: each row already has its control's figures. Leave out --control.")
        pairs = rows.assign(control="control", is_out_of_step=False)
        # Each row repeats its test's control, which the SRM check must count once.
        largest = rows.sort_values("control_n").drop_duplicates("test", keep="last")
        all_arms = pd.concat(
            [rows[~rows["stopped"]], largest.assign(n=largest["control_n"], share=largest.get("control_share", 1.0))]
        )
    else:
        controls, finding = choose_controls(table, spec)
        pairs = _join_controls(rows, controls)
        all_arms = rows.drop(index=pairs.index[pairs["is_out_of_step"]])
        if table.all_checkpoints is not None and pairs["is_out_of_step"].any():
            pairs = _at_last_common_checkpoint(pairs, table.all_checkpoints)
        findings += [finding, _check_lone_arms(rows)]
    if pairs.empty:
        raise InputError(
            f"{table.scan.label}: no test has two arms. Check that the column {quote(table.roles['test'])} "
            "names each row's test, or choose another with --test."
        )
    _require_profit_and_cost(table, pairs)
    arms = _estimate_lifts(pairs).assign(direction=-1.0 if spec.better == "lower" else 1.0)
    if spec.equal_split or "share" in table.roles:
        has_srm = srm_check.detect_srm(all_arms)
        if "common_checkpoint" in pairs:
            has_srm |= has_srm.index.isin(
                srm_check.find_tests_with_pairwise_srm(pairs.dropna(subset="common_checkpoint"))
            )
        findings.append(srm_check.check_sample_ratio(has_srm, has_allocation="share" in table.roles))
        if "period" in rows and rows["period"].notna().any():
            findings.append(srm_check.check_periods(has_srm, rows, table.roles["period"]))
        is_excluded = arms["test"].map(has_srm)
        arms.loc[is_excluded, ["log_lift", "se"]] = np.nan
        arms.loc[is_excluded, "reason"] = srm_check.SRM_REASON
    resolved = spec.model_copy(update={"columns": Columns(**table.roles), "metric": table.metric})
    return Comparisons(resolved, arms, findings, [table.input], has_cost="cost" in table.roles)


def _with_defaults(table: ArmTable) -> pd.DataFrame:
    """Return the rows with defaults for the optional columns. An unnamed test or arm is named after its row."""
    rows = table.rows
    row_name = "row " + rows["place"].astype(str)
    if len(table.scan.files) > 1:
        row_name += " of " + rows["file"].map(lambda file: table.scan.files[file].path.name)
    defaults = {"test": row_name, "arm": row_name, "label": None, "share": 1.0, "profit": 1.0, "cost": 1.0}
    defaults["stopped"] = False
    rows = rows.assign(**{role: value for role, value in defaults.items() if role not in rows})
    for role in ("profit", "cost"):
        # An empty cell takes its test's value, if the test's other arms agree on one.
        by_test = rows.groupby("test")[role]
        low, high = by_test.transform("min"), by_test.transform("max")
        rows[role] = rows[role].fillna(low.where(low == high))
    return rows


def _check_columns_and_metric(table: ArmTable, spec: PortfolioSpec) -> list[Finding]:
    roles = join_names((f"{quote(name)} as `{role}`" for role, name in table.roles.items()), most=len(table.roles))
    sentences = [f"Read {pluralize(table.input.rows, 'row')}, using the columns {roles}."]
    if "checkpoint" in table.roles:
        sentences.append("Each arm is compared with its control at the last checkpoint that both have.")
    notes = table.scan.notes
    message = " ".join([*sentences, *notes.sentences("The table")])
    findings = [Finding("columns", len(notes.warnings), [must_be_zero(len(notes.warnings))], message)]
    if len(table.metrics) > 1:
        message = f"Ranked by the metric {quote(table.metric)}, out of {join_names(map(quote, table.metrics))}."
        if lacking := table.tests_without_metric:
            message += (
                f" Left out {pluralize(len(lacking), 'test')} with no row for it: {join_names(map(quote, lacking))}."
            )
        advice = (
            "" if spec.metric else "It was picked as the first in alphabetical order. Choose a metric with --metric."
        )
        if lacking and sum(normalize_name(name) == normalize_name(str(table.metric)) for name in table.metrics) > 1:
            advice = f"The table spells that metric in several ways. Make them the same. {advice}".strip()
        findings.append(Finding("metric", len(table.metrics), [must_be_zero(bool(advice))], message, advice))
    return findings


def _join_controls(rows: pd.DataFrame, controls: list[int]) -> pd.DataFrame:
    """Return the treatment rows, each with its control's name and statistics in `control_` columns.

    A pair `is_out_of_step` if one of the two stopped at an earlier checkpoint, so that their last rows do not match.
    """
    names = {
        "arm": "control",
        **{role: f"control_{role}" for role in (*STATISTIC_NAMES, "stopped", "checkpoint") if role in rows},
    }
    control_rows = rows.loc[controls].set_index("test")[list(names)].rename(columns=names)
    pairs = rows.drop(index=controls).join(control_rows, "test")
    has_stopped = pairs["stopped"] | pairs["control_stopped"]
    return pairs.assign(is_out_of_step=has_stopped & (pairs.get("checkpoint") != pairs.get("control_checkpoint")))


def _at_last_common_checkpoint(pairs: pd.DataFrame, all_checkpoints: pd.DataFrame) -> pd.DataFrame:
    """Give each pair that is out of step its statistics at the last `common_checkpoint` of its arms, if it has one."""
    roles = [role for role in ("n", "conversions", "mean", "variance") if role in all_checkpoints]
    history = all_checkpoints[["test", "arm", "checkpoint", *roles]]
    of_control = history.rename(columns={"arm": "control", **{role: f"control_{role}" for role in roles}})
    late = pairs.loc[pairs["is_out_of_step"], ["test", "arm", "control"]].reset_index(names="pair")
    common = late.merge(history).merge(of_control).sort_values("checkpoint").drop_duplicates("pair", keep="last")
    common, pairs = common.set_index("pair").assign(is_out_of_step=False), pairs.copy()
    columns = [*roles, *(f"control_{role}" for role in roles), "is_out_of_step"]
    pairs.loc[common.index, columns] = common[columns]
    return pairs.assign(common_checkpoint=common["checkpoint"])


def _check_lone_arms(rows: pd.DataFrame) -> Finding:
    lone = sorted(rows["test"].drop_duplicates(keep=False))
    message = (
        f"Tests with only one arm are left out, because they have nothing to compare: {join_names(map(quote, lone))}. "
        "Check that the table has a row for each of their arms."
        if lone
        else "Every test has several arms."
    )
    return Finding("lone_arms", len(lone), [must_be_zero(len(lone))], message)


def _require_profit_and_cost(table: ArmTable, pairs: pd.DataFrame) -> None:
    """Reject treatment arms with no valid profit or cost. A control is never shipped, so it needs neither."""
    table.reject_rows(pairs["profit"].isna(), "{profit} is empty")
    table.reject_rows(pairs["cost"].isna(), "{cost} is empty")
    table.reject_rows(
        pairs["profit"] < 0, "{profit} is negative, but it is what the control earns, and must be zero or more"
    )
    table.reject_rows(pairs["cost"] <= 0, "{cost} is not above zero")


def _estimate_lifts(pairs: pd.DataFrame) -> pd.DataFrame:
    """Return each arm's lift, and its log lift with a standard error or the first reason that it has none."""

    def control_and_treatment(role: str) -> np.ndarray:
        return pairs[[f"control_{role}", role]].to_numpy(float).T

    n = control_and_treatment("n")
    units = np.where(n > 0, n, np.nan)
    reasons: dict[str, Any]
    if "conversions" in pairs:
        conversions = control_and_treatment("conversions")
        means, lifts = conversions / units, log_relative_risk(conversions[0], n[0], conversions[1], n[1])
        too_few = f"A lift needs about {MIN_EXPECTED_COUNT} units that convert and as many that do not, in each arm."
        reasons = {f"There is too little data. {too_few}": np.isnan(lifts.value)}
    else:
        means, standard_errors = control_and_treatment("mean"), np.sqrt(control_and_treatment("variance") / units)
        lifts = log_ratio(means[0], standard_errors[0], means[1], standard_errors[1])
        reasons = {
            f"An arm has fewer than {MIN_OBSERVATIONS} units.": (n < MIN_OBSERVATIONS).any(axis=0),
            "A mean or a variance is missing.": np.isnan(means + standard_errors).any(axis=0),
            "A mean is below zero, or too close to zero to estimate a lift.": (means <= 0).any(axis=0)
            | (lifts.se > MAX_LOG_LIFT_SE),
            "The metric does not vary.": np.isnan(lifts.value),
        }
    out_of_step = "The arm and its control have no checkpoint in common."
    reasons[out_of_step], means = pairs["is_out_of_step"], np.where(pairs["is_out_of_step"], np.nan, means)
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
