"""Which column of a table of arms holds what."""

import re

from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.spec.parsing.field_types import name_words
from liftsift.spec.portfolio import Columns

COUNTS = {
    "n": "n|count|visitors|users|units|impressions|sample size",
    "conversions": "conversions|clicks|successes",
    "mean": "mean",
    "variance": "variance|var",
    "share": "share|allocation",
}
PATTERNS = {
    "test": "(.* )?(test|experiment) id|(test|experiment)( name)?",
    "arm": "(arm|variant|variation|group)( id| name)?",
    "label": "label|headline",
    **{role: f"(treatment )?({words})|({words}) (t|treatment)" for role, words in COUNTS.items()},
    **{f"control_{role}": f"control ({words})|({words}) (c|control)" for role, words in COUNTS.items()},
    "profit": "profit",
    "cost": "cost",
    "metric": "metric( id| name)?",
    "checkpoint": "checkpoint|time since start",
    "period": "period|(test )?week",
}
TEXTS = ("test", "arm", "label", "metric", "period")
FLAGGED = ("test", "arm", "n", "conversions", "mean", "variance", "profit", "cost")
MEANINGS = {
    "test": "names the test",
    "n": "counts the units",
    "conversions": "counts the conversions",
    "mean": "holds the mean",
    "variance": "holds the variance",
    "share": "holds the planned share",
}


def resolve(given: Columns, names: list[str], label: str) -> dict[str, str]:
    """The column for each role that has one. Those that the spec leaves open are found by their names."""
    roles: dict[str, str] = given.model_dump(exclude_none=True)
    options = {
        role: [name for name in names if name not in roles.values() and re.fullmatch(pattern, name_words(name))]
        for role, pattern in PATTERNS.items()
        if role not in roles
    }
    by_means = "mean" in roles or "variance" in roles
    by_means |= "conversions" not in roles and not options["conversions"] and bool(options["mean"])
    measures = ["n", "mean", "variance"] if by_means else ["n", "conversions"]
    for role, found in options.items():
        if role.removeprefix("control_") in {"conversions", "mean", "variance"} - set(measures):
            continue
        if len(found) > 1:
            raise InputError(f"{label}: {join_names(map(quote, found))} could each be `{role}`. {_say_which(role)}")
        if found:
            roles[role] = found[0]
    if any(role.startswith("control_") for role in roles):
        measures += ["share"] * ("share" in roles or "control_share" in roles)
        measures += [f"control_{role}" for role in measures]
    else:
        measures.insert(0, "test")
    for role in measures:
        if role not in roles:
            meaning = MEANINGS[role.removeprefix("control_")] + " of control" * role.startswith("control_")
            other = " Or give --mean and --variance." * (role == "conversions")
            raise InputError(
                f"{label}: it is not clear which column {meaning}. {_say_which(role)}{other}\n"
                f"The columns are {join_names(map(quote, names), most=20)}."
            )
    return roles


def _say_which(role: str) -> str:
    return f"Say which with --{role}." if role in FLAGGED else f"Say which in a spec, as `columns.{role}`."
