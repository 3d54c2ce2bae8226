"""Creates a spec for a data file: a commented draft for `liftsift init`, or one from the options of `liftsift run`."""

import logging
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from liftsift.draft.cli_overrides import SpecOverrides
from liftsift.draft.from_table import outline_table
from liftsift.draft.from_vendor_export import find_export_paths, outline_export
from liftsift.draft.guess_column_roles import ColumnRoles, guess_column_roles
from liftsift.draft.suggested_fixes import suggest_fixes
from liftsift.draft.write_yaml import choose_control, render_draft
from liftsift.engine import Engine, open_engine
from liftsift.errors import InputError
from liftsift.formatting import join_names, normalize_name, quote
from liftsift.spec import UNITS, UnitSource
from liftsift.spec.sources.totals_table import TOTALS
from liftsift.spec.sources.urls_and_secrets import is_url
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.raw_source import SHEET, Scan
from liftsift.tasks.ingest.totals.detect_totals import is_side_by_side

__all__ = ["SpecOverrides", "build_spec_from_options", "draft_spec"]

log = logging.getLogger(__name__)


def draft_spec(data_path: str, spec_folder: Path, overrides: SpecOverrides) -> str:
    """Return a commented YAML spec for a data file, with its paths relative to the folder it will be saved in.

    The checks are run on a first draft, and the fixes that they suggest are written into the final one.
    """

    def make_relative_to_spec(path: str) -> str:
        if is_url(path) or Path(path).expanduser().is_absolute():
            return path
        return Path(os.path.relpath(path, spec_folder.resolve())).as_posix()

    paths, name = find_export_paths(data_path), _derive_experiment_name(data_path)
    with open_engine() as engine:
        source = _open_data(engine, paths.exposures, overrides)
        if is_side_by_side(source.columns) and not overrides.get_text("variant"):
            raise InputError(
                f"{source.label}: each row seems to have the totals of two variants, side by side. "
                "Give each variant a row of its own."
            )
        outline = outline_export(engine, source, paths, overrides)
        if outline is None:
            roles = guess_column_roles(engine, source, overrides, for_draft=True)
            outline = outline_table(roles, data_path, overrides.get_text("where"))
            if roles.experiment:
                rest = {key: value for key, value in overrides.source.items() if key not in ("experiment", "where")}
                overrides = replace(overrides, source=rest)
    fixes = []
    if outline.variants:
        first_draft = render_draft(outline, name, overrides, fixes=[], rewrite_path=str)
        fixes = suggest_fixes(first_draft, outline.get_commented_out_value("time"))
    return render_draft(outline, name, overrides, fixes, make_relative_to_spec)


def build_spec_from_options(data_path: str, metric_columns: list[str], overrides: SpecOverrides) -> dict[str, Any]:
    """Return the spec, as a mapping, for `liftsift run` on a data file with --variant and --control.

    With no `metric_columns`, every column that looks like a metric is tested.
    """
    with open_engine() as engine:
        roles = guess_column_roles(engine, _open_data(engine, data_path, overrides), overrides, for_draft=False)
    if "variant" not in overrides.source or "control" not in overrides.top_level:
        units_option = f" --units {quote(roles.totals.units)}" if roles.totals and not roles.totals.derived else ""
        raise InputError(
            f"{data_path}: to run on a data file, give both --variant and --control, perhaps "
            f"--variant {quote(roles.variant)} --control {quote(choose_control(roles.variants, overrides))}"
            f"{units_option}.\nOr draft a spec for the file with `liftsift init`."
        )
    is_totals, is_clustered = "units" in overrides.source, "cluster" in overrides.source
    source: dict[str, object] = {"path": data_path}
    if is_totals:
        detected_metrics = roles.totals.metrics if roles.totals else {}
        if roles.totals and roles.totals.is_dated:
            source["time"] = roles.totals.time
    else:
        cluster = overrides.get_text("cluster")
        detected_metrics = {name: {"column": name} for name in roles.numeric_columns if name != cluster}
        if not is_clustered:
            # With an id, the checks notice rows that repeat a unit, which would otherwise count as independent.
            source["id"] = roles.id
    # In a table of totals, --metric can name a metric ("spend") or the column of its mean ("spend_mean").
    definitions = {keys["mean"]: keys for keys in detected_metrics.values() if "mean" in keys} | detected_metrics
    metrics = {name: definitions.get(name, {"column": name}) for name in metric_columns} or detected_metrics
    if not metrics:
        raise InputError(
            f"{data_path}: no column looks like a metric. If this is an event log, draft a spec with `liftsift init`."
        )
    log.info("Testing %s", join_names(map(quote, metrics)))
    # Numeric columns such as an hour or an age are not outcomes. So if there are several, and the user has named none,
    # none is allowed to decide the verdict.
    role = "primary" if metric_columns or len(metrics) == 1 else "secondary"
    return {
        "name": _derive_experiment_name(data_path),
        "description": None if is_clustered or is_totals else _describe_possible_clustering(roles),
        TOTALS if is_totals else UNITS: source | overrides.source,
        "metrics": {name: {**keys, "role": role, **overrides.metric} for name, keys in metrics.items()},
        **overrides.top_level,
    }


def _open_data(engine: Engine, data_path: str, overrides: SpecOverrides) -> Scan:
    settings = overrides.build_source(data_path)
    if (variant := overrides.get_text("variant")) and normalize_name(variant) == SHEET:
        settings = UnitSource.model_validate(settings.model_dump(exclude_unset=True) | {"variant": variant})
    source = open_source(engine, UNITS, settings, Path())
    log.info("Looking at %s", source.label)
    return source


def _describe_possible_clustering(roles: ColumnRoles) -> str | None:
    """Return a caution for the report if groups of rows, rather than single rows, seem to have been randomised."""
    if roles.cluster is None:
        return None
    return (
        f"Caution: all rows with the same {quote(roles.cluster)} are in the same variant. If those groups were "
        "randomised, rather than single rows, the confidence intervals here are too narrow. In that case, run again "
        f"with --cluster {quote(roles.cluster)}."
    )


def _derive_experiment_name(data_path: str) -> str:
    """Name an experiment after its data file, or after the last fixed part of a glob: "logs/*.csv" gives "logs"."""
    stems = [re.split(r"[.*?\[]", part)[0].strip("-_ ") for part in Path(data_path).absolute().parts[1:]]
    return next(filter(None, reversed(stems)), "experiment")
