"""Applies a vendor `preset` to a source: adds the preset's columns, and keeps one experiment's exposures."""

import re
from collections.abc import Collection, Iterator

from sqlglot import exp

from liftsift.engine import select, sql
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import quote
from liftsift.spec.parsing.nested_column_paths import join_path, split_path
from liftsift.spec.sources.vendor_presets import EVENT, PRESETS, VARIANT, Exposure, Preset, PresetName
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.values.source_column import Column

MOST_LISTED = 200


def paths_of(preset: Preset, *, with_exposures: bool) -> list[str]:
    """All that it may read."""
    ways = preset.exposures if with_exposures else ()
    own = [path for paths in preset.columns.values() for path in paths]
    return [EVENT, *own, *(path for way in ways for path in (*way.experiment, *way.variant, *way.unless))]


def recognised(shaper: ColumnBuilder) -> PresetName | None:
    def has(path: str) -> bool:
        *above, last = split_path(path)
        return last in shaper.steps_from(join_path(above)) if above else shaper.has(path)

    return next((name for name, preset in PRESETS.items() for marks in preset.marks if all(map(has, marks))), None)


def add_columns(shaper: ColumnBuilder, name: PresetName, wanted: Collection[str]) -> None:
    """An export can lack what only tells repeats apart, but not its id or time."""
    preset = PRESETS[name]
    for column, paths in preset.columns.items():
        if column not in wanted:
            continue
        found = shaper.first_of(paths, as_ids=column in (preset.id, preset.anonymous))
        if not found and column in (preset.id, preset.time):
            hint = suggest_name(paths[0], shaper.opened.columns, what="columns")
            raise InputError(
                f"{shaper.opened.label}: there is no column {quote(paths[0])}, which `preset: {name}` needs. {hint}"
            )
        shaper.columns[column] = found or shaper.nothing()


def keep_exposures(shaper: ColumnBuilder, name: PresetName, experiment: str) -> None:
    for way in PRESETS[name].exposures:
        if (found := _exposures(shaper, way, experiment)) and shaper.probe.has(found[0]):
            shaper.columns[VARIANT] = shaper.add(found[1])
            shaper.keep(found[0])
            return
    known = experiments(shaper, name)
    hint = suggest_name(experiment, known, what="experiments") if known else f"`preset: {name}` finds no exposures."
    raise InputError(f"{shaper.opened.label}: there is no exposure to the experiment {quote(experiment)}. {hint}")


def experiments(shaper: ColumnBuilder, name: PresetName) -> list[str]:
    """From the one with the most rows."""
    return list(dict.fromkeys(each for way in PRESETS[name].exposures for each in _experiments(shaper, way)))


def commonest(shaper: ColumnBuilder, value: exp.Expr, among: exp.Expr) -> dict[str, int]:
    rows = select({"x": value}).from_(shaper.scan.view).where(among)
    query = "SELECT x, count(*) FROM ($rows) AS t WHERE x <> '' GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT $most"
    return dict(shaper.probe.rows(sql(query, rows=rows, most=MOST_LISTED)))


def _exposures(shaper: ColumnBuilder, way: Exposure, experiment: str) -> tuple[exp.Expr, exp.Expr] | None:
    """Which rows they are, and their variant."""
    paths = [join_path(step.replace("{}", experiment) for step in split_path(path)) for path in way.variant]
    if not (column := shaper.first_of(paths)):
        return None
    variant = values.text(column)
    if way.joined:
        pattern = f"^(?:[^-]*-)??{re.escape(experiment)}-(.+)$"
        variant = sql("nullif(regexp_extract($x, $pattern, 1), '')", x=variant, pattern=pattern)
    tests = [sql("$x = $name", x=values.text(each), name=experiment) for each in _found(shaper, way.experiment)]
    named = exp.or_(exp.false(), *tests) if way.experiment else sql("$x IS NOT NULL", x=variant)
    return exp.and_(_is_of(shaper, way), named), variant


def _experiments(shaper: ColumnBuilder, way: Exposure) -> Iterator[str]:
    if way.experiment or way.joined:
        if column := shaper.first_of(way.experiment or way.variant):
            name = values.text(column)
            name = sql("regexp_extract($x, '^(?:[^-]*-)?(.+)-[^-]*$', 1)", x=name) if way.joined else name
            yield from commonest(shaper, name, _is_of(shaper, way))
        return
    for path in way.variant:
        steps = split_path(path)
        place = next(number for number, step in enumerate(steps) if "{}" in step)
        # Any key at all would fit a last step that is nothing but the experiment.
        if steps[place:] != ["{}"]:
            pattern = "(.+)".join(map(re.escape, steps[place].split("{}")))
            matches = (re.fullmatch(pattern, key) for key in shaper.steps_from(join_path(steps[:place])))
            yield from (match[1] for match in matches if match)


def _is_of(shaper: ColumnBuilder, way: Exposure) -> exp.Expr:
    event = shaper.columns.get(EVENT) or shaper.nothing()
    kinds = [values.text(event).isin(*way.events)] if way.events else []
    flags = [sql("coalesce($x, 0) = 0", x=values.number("", each).value) for each in _found(shaper, way.unless)]
    return exp.and_(exp.true(), *kinds, *flags)


def _found(shaper: ColumnBuilder, paths: tuple[str, ...]) -> list[Column]:
    return list(filter(None, map(shaper.find, paths)))
