"""Work out the role of each column in a table of arms, such as the test's name or the number of conversions."""

import re

from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.spec.parsing.field_types import name_words
from liftsift.spec.portfolio import Columns

STATISTIC_NAMES = {
    "n": "n|count|visitors|users|units|impressions|sample size",
    "conversions": "conversions|clicks|successes",
    "mean": "mean",
    "variance": "variance|var",
    "share": "share|allocation",
}
NAME_PATTERNS = {
    "test": "(.* )?(test|experiment) id|(test|experiment)( name)?",
    "arm": "(arm|variant|variation|group)( id| name)?",
    "label": "label|headline",
    **{role: f"(treatment )?({names})|({names}) (t|treatment)" for role, names in STATISTIC_NAMES.items()},
    **{f"control_{role}": f"control ({names})|({names}) (c|control)" for role, names in STATISTIC_NAMES.items()},
    "profit": "profit",
    "cost": "cost",
    "metric": "metric( id| name)?",
    "checkpoint": "checkpoint|time since start",
    "period": "period|(test )?week",
}
TEXT_ROLES = ("test", "arm", "label", "metric", "period")
ROLES_WITH_FLAGS = ("test", "arm", "n", "conversions", "mean", "variance", "profit", "cost")
ROLE_DESCRIPTIONS = {
    "test": "names the test",
    "arm": "names the arm",
    "label": "holds the arm's label",
    "metric": "names the metric",
    "checkpoint": "holds the checkpoint",
    "period": "holds the period",
    "profit": "holds the profit",
    "cost": "holds the cost",
    "n": "counts the units",
    "conversions": "counts the conversions",
    "mean": "holds the mean",
    "variance": "holds the variance",
    "share": "holds the planned traffic allocation",
}


def resolve_roles(given: Columns, names: list[str], label: str) -> dict[str, str]:
    """Return the column for each role that has one. Roles that the spec does not give are guessed from column names."""
    roles: dict[str, str] = given.model_dump(exclude_none=True)
    candidates = {
        role: [name for name in names if name not in roles.values() and re.fullmatch(pattern, name_words(name))]
        for role, pattern in NAME_PATTERNS.items()
        if role not in roles
    }
    only_means_found = "conversions" not in roles and not candidates["conversions"] and candidates.get("mean")
    if "mean" in roles or "variance" in roles or only_means_found:
        statistics, unused = ["n", "mean", "variance"], {"conversions"}
    else:
        statistics, unused = ["n", "conversions"], {"mean", "variance"}
    for role, columns in candidates.items():
        if role.removeprefix("control_") in unused:
            continue
        if len(columns) > 1:
            choices = join_names(map(quote, columns), joiner="or")
            raise InputError(f"{label}: it is not clear whether {choices} {_describe_role(role)}. {_how_to_set(role)}")
        if columns:
            roles[role] = columns[0]
    for role in _required_roles(roles, statistics):
        if role not in roles:
            raise InputError(
                f"{label}: {_describe_missing(role)}\nThe columns are {join_names(map(quote, names), most=20)}."
            )
    return roles


def _required_roles(roles: dict[str, str], statistics: list[str]) -> list[str]:
    """Return the roles that a table needs: a row either holds its control's statistics too, or names its test."""
    if not any(role.startswith("control_") for role in roles):
        return ["test", *statistics]
    if "share" in roles or "control_share" in roles:
        statistics = [*statistics, "share"]
    return [*statistics, *(f"control_{role}" for role in statistics)]


def _describe_role(role: str) -> str:
    description = ROLE_DESCRIPTIONS[role.removeprefix("control_")]
    return f"{description} of control" if role.startswith("control_") else description


def _describe_missing(role: str) -> str:
    message = f"it is not clear which column {_describe_role(role)}. {_how_to_set(role)}"
    if role == "conversions":
        message += " If the metric is not a conversion rate, give --mean and --variance instead."
    return message


def _how_to_set(role: str) -> str:
    if role in ROLES_WITH_FLAGS:
        return f"Name the column with --{role}, or as `columns.{role}` in a spec file."
    return f"Name the column in a spec file, as `columns.{role}`."
