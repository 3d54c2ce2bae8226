"""Keep the plan of an experiment's first published run, and warn when a later run departs from it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.results import Check, Results, read_results
from liftsift.results.run_history import records_folder, run_names
from liftsift.results.versioned_files import LaterFormatError, Record, read_stored
from liftsift.tasks.publish.store.run_folders import folder_name, replace_file

FORMAT_VERSION = 1
PLAN_FILE = "plan.json"
# The keys of a metric that can change its result or its part in the verdict.
DEFINING_KEYS = (
    *("column", "mean", "units", "events", "aggregate", "ratio", "where", "window", "delay", "cap", "floor"),
    *("at_least", "quantile", "funnel", "missing", "covariates", "stratify", "estimator", "better", "margin"),
)
ROLE_NOUNS = {"primary": "primary metrics", "guardrail": "guardrails"}


class Plan(Record):
    """What a verdict rests on. It is kept apart from the run that had it, which may be pruned."""

    format_version: int = FORMAT_VERSION
    end: str | None
    roles: dict[str, str]
    """The role of each primary metric and guardrail."""
    definitions: dict[str, dict[str, Any]]
    """The defining keys of those metrics, and of the parts of any that is a ratio."""

    @classmethod
    def of(cls, results: Results) -> "Plan":
        metrics = results.spec["metrics"]
        roles = {metric.metric: metric.role for metric in results.metrics if metric.role in ROLE_NOUNS}
        names = [part for name in roles for part in (name, *metrics[name].get("ratio", ()))]
        definitions = {
            name: {key: value for key, value in metrics[name].items() if key in DEFINING_KEYS and value != []}
            for name in names
        }
        return cls(end=results.spec.get("end"), roles=dict(roles), definitions=definitions)


def keep_first_plan(out: Path, results: Results) -> None:
    """Store the plan of the experiment's first run, unless one is stored. Call it just before a run is published."""
    folder = out / folder_name(results.experiment)
    file = records_folder(folder) / PLAN_FILE
    if not (file.exists() and folder.exists()):
        replace_file(file, (_read_first_plan(folder) or Plan.of(results)).model_dump_json(indent=2).encode())


def check_plan(out: Path, results: Results) -> Check | None:
    """Return a warning if the primary metrics, the guardrails or `end` are not those of the first published run."""
    first = _read_first_plan(out / folder_name(results.experiment))
    changes = list(_describe_changes(first, Plan.of(results))) if first else []
    if not changes:
        return None
    message = (
        f"Since the first published readout, {'; '.join(changes)}. A plan that is changed after seeing results makes "
        "a false verdict more likely. Restore it or, if the change had nothing to do with the results, say so with "
        "`accept: [plan_changed]`."
    )
    return Check(name="plan_changed", status="warn", count=len(changes), message=message)


def _read_first_plan(folder: Path) -> Plan | None:
    """Return the stored plan or, if that is missing or damaged, the plan of the oldest run that can be read."""
    if not folder.exists():  # Its runs were deleted, so the experiment starts afresh.
        return None
    try:
        return read_stored(Plan, records_folder(folder) / PLAN_FILE, "an experiment's first plan", FORMAT_VERSION)
    except LaterFormatError:
        raise
    except InputError:
        for name in reversed(run_names(folder)):
            with suppress(InputError):
                return Plan.of(read_results(folder / name))
    return None


def _describe_changes(first: Plan, now: Plan) -> Iterator[str]:
    for role, noun in ROLE_NOUNS.items():
        before, after = ([quote(name) for name in plan.roles if plan.roles[name] == role] for plan in (first, now))
        if set(before) != set(after):
            yield f"the {noun} changed from {join_names(before) or 'none'} to {join_names(after) or 'none'}"
    for name in sorted(first.definitions.keys() & now.definitions.keys()):
        old, new = first.definitions[name], now.definitions[name]
        if keys := [f"`{key}`" for key in DEFINING_KEYS if old.get(key) != new.get(key)]:
            yield f"the {join_names(keys)} of the metric {quote(name)} changed"
    if first.end != now.end:
        yield f"`end` changed from {first.end or 'none'} to {now.end or 'none'}"
