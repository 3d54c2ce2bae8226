"""Choose each test's control arm. No rule depends on the outcomes, which would bias the lifts."""

import hashlib
import re
from collections import Counter
from dataclasses import dataclass

import pandas as pd

from liftsift.errors import InputError, suggest_name
from liftsift.formatting import pluralize, quote
from liftsift.spec.parsing.field_types import guess_control
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.tasks.portfolio.read_arm_table import ArmTable
from liftsift.tasks.validate.findings import Finding, must_be_zero

RULE_DESCRIPTIONS = {
    "given": "the arm that `control` names",
    "guessed": "the arm whose name suggests a control, such as {example}",
    "unclear": "the likeliest of several arms whose names suggest a control, such as {example}",
    "first": "the first arm in alphabetical order, such as {example}",
    "random": "an arm picked at random with `seed`",
}


@dataclass(frozen=True)
class _Choice:
    rule: str
    arm: str


def choose_controls(table: ArmTable, spec: PortfolioSpec) -> tuple[list[int], Finding]:
    """Return the index of each test's control row, and the `controls` check, which says how they were chosen."""
    has_arm_names = "arm" in table.roles
    _require_control_exists(table, spec.control)
    # A random pick is fair from any order. Sorting makes it independent of the order of the file's rows.
    sort_keys = [role for role in ("arm", "label", "n", "conversions", "mean", "variance") if role in table.roles]
    rows = table.rows.sort_values(sort_keys)
    row_indexes: dict[str, dict[str, int]] = {}
    for index, test, arm in zip(rows.index, rows["test"], rows["arm"] if has_arm_names else rows.index, strict=True):
        row_indexes.setdefault(test, {})[str(arm)] = index
    choices = {test: _choose(test, list(arms), spec, has_arm_names) for test, arms in sorted(row_indexes.items())}
    controls = [row_indexes[test][choice.arm] for test, choice in choices.items()]
    return controls, _check_choices(list(choices.values()), spec)


def _check_choices(choices: list[_Choice], spec: PortfolioSpec) -> Finding:
    counts = Counter(choice.rule for choice in choices)
    descriptions = []
    for rule, count in counts.items():
        example = next(choice.arm for choice in choices if choice.rule == rule)
        control = RULE_DESCRIPTIONS[rule].format(example=quote(example))
        descriptions.append(f"In {pluralize(count, 'test')}, the control is {control}.")
    uncertain = counts["unclear"] + counts["first"] + counts["random"]
    if spec.control:
        uncertain += counts["guessed"]
    message = " ".join(descriptions)
    advice = (
        "Lifts are measured against that arm, which may not be the version that runs today. "
        "Identify the controls with --arm and --control."
    )
    return Finding("controls", uncertain, [must_be_zero(uncertain)], message, advice)


def _require_control_exists(table: ArmTable, control: str | None) -> None:
    if control is None:
        return
    if "arm" not in table.roles:
        raise InputError(f"{table.scan.label}: --control needs --arm, the column that names each arm.")
    arms = list(pd.unique(table.rows["arm"]))
    if control not in arms:
        hint = suggest_name(control, sorted(arms)[:1000], what="arms")
        raise InputError(f"{table.scan.label}: the control is {quote(control)}, but no test has such an arm. {hint}")


def _choose(test: str, arms: list[str], spec: PortfolioSpec, has_arm_names: bool) -> _Choice:
    if not has_arm_names:
        digest = hashlib.sha256(f"{spec.seed}:{test}".encode(errors="replace")).digest()
        return _Choice("random", arms[int.from_bytes(digest[:8]) % len(arms)])
    if spec.control in arms:
        return _Choice("given", str(spec.control))
    if guess := guess_control(arms):
        others, is_sure = [arm for arm in arms if arm != guess], bool(guess_control([guess], sure=True))
        has_rival = guess.lower() != "control" and guess_control(others, sure=is_sure)
        return _Choice("unclear" if has_rival else "guessed", guess)
    return _Choice("first", min(arms, key=_natural_sort_key))


def _natural_sort_key(name: str) -> str:
    """Return a key by which "v2" sorts before "v10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())
