"""Which arm of each test is its control. No rule here depends on an outcome."""

import hashlib
import re
from collections import Counter

import pandas as pd

from liftsift.errors import InputError, suggest_name
from liftsift.formatting import join_names, pluralize, quote
from liftsift.spec.parsing.field_types import guess_control
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.tasks.portfolio.read_arm_table import ArmTable
from liftsift.tasks.validate.findings import Finding, must_be_zero

RULES = {
    "given": "the arm that `control` names",
    "named": "the arm with a control's name, such as {example}",
    "first": "the first arm by name, such as {example}",
    "drawn": "an arm drawn at random by `seed`",
}


def choose_controls(table: ArmTable, spec: PortfolioSpec) -> tuple[list[int], Finding]:
    """The index of each test's control row."""
    named = "arm" in table.roles
    _require_known(table, spec.control)
    # A uniform draw is fair from any order, and this one does not depend on the file's.
    order = [role for role in ("arm", "label", "n", "conversions", "mean", "variance") if role in table.roles]
    rows, tests = table.rows.sort_values(order), dict[str, dict[str, int]]()
    for index, test, arm in zip(rows.index, rows["test"], rows["arm"] if named else rows.index, strict=True):
        tests.setdefault(test, {})[str(arm)] = index
    choices = {test: _choice(test, list(arms), spec, named) for test, arms in sorted(tests.items())}
    counts, examples = Counter(rule for rule, _ in choices.values()), dict(reversed(choices.values()))
    parts = [
        f"{RULES[rule].format(example=quote(examples[rule]))} ({pluralize(n, 'test')})" for rule, n in counts.items()
    ]
    unmarked = counts["first"] + counts["drawn"] + (counts["named"] if spec.control else 0)
    advice = "Lifts are against that arm, whether or not it is what runs today. Mark controls with --arm and --control."
    finding = Finding(
        "controls", unmarked, [must_be_zero(unmarked)], f"The control is {join_names(parts, joiner='or')}.", advice
    )
    return [tests[test][arm] for test, (_, arm) in choices.items()], finding


def _require_known(table: ArmTable, control: str | None) -> None:
    if control is None:
        return
    if "arm" not in table.roles:
        raise InputError(f"{table.scan.label}: --control needs --arm, the column that names each arm.")
    if control not in (arms := list(pd.unique(table.rows["arm"]))):
        hint = suggest_name(control, sorted(arms)[:1000], what="arms")
        raise InputError(f"{table.scan.label}: no test has an arm {quote(control)}, the control. {hint}")


def _choice(test: str, arms: list[str], spec: PortfolioSpec, named: bool) -> tuple[str, str]:
    if not named:
        digest = hashlib.sha256(f"{spec.seed}:{test}".encode(errors="replace")).digest()
        return "drawn", arms[int.from_bytes(digest[:8]) % len(arms)]
    if spec.control in arms:
        return "given", str(spec.control)
    if likely := guess_control(arms):
        return "named", likely
    return "first", min(arms, key=lambda arm: re.sub(r"\d+", lambda digits: digits[0].zfill(20), arm.casefold()))
