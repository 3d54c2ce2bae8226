"""Applies a vendor `preset` to a source: adds the preset's columns, and keeps one experiment's exposures."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import join_names, quote
from liftsift.spec import Spec
from liftsift.spec.parsing.field_types import guess_control
from liftsift.spec.parsing.nested_column_paths import join_path, split_path
from liftsift.spec.sources.vendor_presets import EVENT, PRESETS, VARIANT, Exposure, Preset, PresetName
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.raw_source import Notes, Scan
from liftsift.tasks.ingest.values.source_column import Column

MAX_LISTED = 200


def paths_of(preset: Preset, *, with_exposures: bool) -> list[str]:
    """Return every path that a preset may read."""
    forms = preset.exposures if with_exposures else ()
    own = [path for paths in preset.columns.values() for path in paths]
    own += [preset.unit_type] if with_exposures and preset.unit_type else []
    return [EVENT, *own, *(path for form in forms for path in (*form.experiment, *form.variant, *form.unless))]


def detect_preset(builder: ColumnBuilder) -> PresetName | None:
    """Return the preset whose typical columns a source has, if there is one."""

    def has(path: str) -> bool:
        *above, last = split_path(path)
        return last in builder.steps_from(join_path(above)) if above else builder.has(path)

    return next((name for name, preset in PRESETS.items() for marks in preset.marks if all(map(has, marks))), None)


def add_columns(builder: ColumnBuilder, name: PresetName, wanted: Collection[str]) -> None:
    """Add a preset's columns. An export may lack those that only tell duplicates apart, but not its id or time."""
    preset = PRESETS[name]
    for column, paths in preset.columns.items():
        if column not in wanted:
            continue
        found = builder.first_of(paths, as_ids=column in (preset.id, preset.anonymous))
        if not found and column in (preset.id, preset.time):
            hint = suggest_name(paths[0], builder.opened.columns, what="columns")
            raise InputError(
                f"{builder.opened.label}: there is no column {quote(paths[0])}, which `preset: {name}` needs. {hint}"
            )
        builder.columns[column] = found or builder.nothing()
    builder.opened.notes.add(
        *(f"{quote(column)} taken as it is, in cents" for column in preset.in_cents if column in wanted)
    )


def keep_exposures(builder: ColumnBuilder, name: PresetName, experiment: str, keys: Iterable[str] = ()) -> None:
    """Keep only an export's exposures to one experiment, and add their variant. Raise InputError if there are none.

    The other experiments' exposures are kept apart, with the columns `keys`.
    """
    for form in PRESETS[name].exposures:
        if (found := _select_exposures(builder, form, experiment)) and builder.probe.has(found[0]):
            builder.columns[VARIANT] = builder.add(found[1])
            exposures = _store_exposures(builder, form, found[0], keys)
            builder.keep(found[0])
            _leave_out_other_values(builder, PRESETS[name], form, experiment, exposures)
            return
    known = experiments(builder, name)
    hint = suggest_name(experiment, known, what="experiments") if known else f"`preset: {name}` finds no exposures."
    raise InputError(f"{builder.opened.label}: there is no exposure to the experiment {quote(experiment)}. {hint}")


def _store_exposures(builder: ColumnBuilder, form: Exposure, is_own: exp.Expr, keys: Iterable[str]) -> str | None:
    """Store the exposures to all experiments in a table, and return its name, if the export has a row for each.

    Later queries then need no slow scan of nested columns. The scan's `other_exposures` is set to a view of it.
    """
    if not ((name := _experiment_name(builder, form)) and (variant := builder.first_of(form.variant))):
        return None
    columns = {"other_experiment": name, "other_variant": values.text(variant), "is_own": is_own}
    kept = [builder.columns[VARIANT], *(builder.columns.get(key) or builder.find(key) for key in keys)]
    rows = select(columns, keep=", ".join(dict.fromkeys(column.sql for column in kept if column)))
    rows = rows.where(_is_exposure(builder, form)).from_(builder.scan.view)
    table = builder.probe.with_cleanup_retry(lambda: builder.engine.table(rows))
    others = builder.engine.view(f"SELECT * FROM {table} WHERE NOT coalesce(is_own, FALSE)")
    builder.scan = replace(builder.scan, other_exposures=others)
    return table


def _leave_out_other_values(
    builder: ColumnBuilder, preset: Preset, form: Exposure, experiment: str, exposures: str | None
) -> None:
    """Leave out the exposures whose variant is none of this experiment's. `exposures` is from `_store_exposures`."""
    if not (preset.outside or form.joined):
        return
    variant, notes = values.text(builder.columns[VARIANT]), builder.opened.notes
    seen = list(count_commonest(builder, variant, sql("is_own" if exposures else "TRUE"), exposures))
    others = _find_non_variants(preset, seen)
    if form.joined:
        others += _find_variants_of_longer_names(seen, experiment, notes)
        name = sql("regexp_extract(other_variant, $start, 1)", start=f"^((?:[^-]*-)??{re.escape(experiment)})-")
        if len(names := sorted(count_commonest(builder, name, sql("is_own"), exposures))) > 1:
            warning = f"has exposures to {join_names(map(quote, names))}, which were taken for one experiment"
            notes.warn(f"{warning}. If they are not, choose one with a `where` on {quote(form.variant[0])}")
    if others:
        notes.add(f"the exposures to {join_names(map(quote, others))} left out, as not in this experiment")
        builder.keep(sql("NOT coalesce($x, FALSE)", x=variant.isin(*others)))


def _find_non_variants(preset: Preset, seen: list[str]) -> list[str]:
    """Return the values that a vendor logs for units outside the experiment."""
    outside = [value for value in seen if preset.outside and re.fullmatch(preset.outside, value)]
    off = [value for value in seen if value.lower() == preset.off]
    return outside + off if len(seen) - len(outside) - len(off) > 1 else outside


def _find_variants_of_longer_names(seen: list[str], experiment: str, notes: Notes) -> list[str]:
    """Return the values that belong to an experiment whose name starts with this one's, and warn of doubtful ones.

    `checkout-mobile-old` may be the variant `mobile-old`, or belong to the experiment `checkout-mobile`.
    """
    plain, others = [value for value in seen if "-" not in value], []
    for stem in dict.fromkeys(value.rpartition("-")[0] for value in seen if "-" in value):
        group = [value for value in seen if value.rpartition("-")[0] == stem]
        ends = [value.rpartition("-")[2] for value in group]
        if len(ends) > 1 and len(seen) - len(group) > 1 and (set(ends) & set(plain) or guess_control(ends, sure=True)):
            others += group
        elif len(ends) > 1 and len(plain) > 1:
            listed, longer = join_names(map(quote, group)), quote(f"{experiment}-{stem}")
            notes.warn(f"has the variants {listed}, which may belong to an experiment called {longer}")
    return others


def link_by_unit_type(engine: Engine, spec: Spec, exposures: Scan) -> Spec:
    """Return the spec with the event logs identified by the kind of id that an export says was randomised."""
    name = spec.units.preset
    if not (name and (preset := PRESETS[name]).unit_type and spec.units.id == preset.id):
        return spec
    builder = ColumnBuilder(engine, exposures)
    column = builder.find(preset.unit_type)
    kind = next(iter(count_commonest(builder, values.text(column), exp.true())), None) if column else None
    if not kind or (bare := kind.lower().replace("_", "")) == "userid":
        return spec
    path = preset.anonymous if bare == "stableid" else join_path(["custom_ids", kind])
    exposures.notes.add(f"units of the type {quote(kind)}")
    events = {
        key: log.model_copy(update={"id": path}) if (log.preset, log.id) == (name, preset.id) else log
        for key, log in spec.events.items()
    }
    return spec.model_copy(update={"events": events})


def is_exposure_event(preset: Preset, event: str) -> bool:
    return any(_normalise_event(event) == _normalise_event(name) for form in preset.exposures for name in form.events)


def _normalise_event(event: str) -> str:
    return event.lower().replace("_", " ")


def experiments(builder: ColumnBuilder, name: PresetName) -> list[str]:
    """Return an export's experiments, starting with the one that has the most rows."""
    return list(
        dict.fromkeys(experiment for form in PRESETS[name].exposures for experiment in _list_experiments(builder, form))
    )


def count_commonest(
    builder: ColumnBuilder, value: exp.Expr, among: exp.Expr, table: str | None = None
) -> dict[str, int]:
    """Count the commonest values of an expression, `among` some rows of a `table`, by default the source."""
    rows = select({"x": value}).from_(table or builder.scan.view).where(among)
    query = "SELECT x, count(*) FROM ($rows) AS t WHERE x <> '' GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT $most"
    return dict(builder.probe.rows(sql(query, rows=rows, most=MAX_LISTED)))


def _select_exposures(builder: ColumnBuilder, form: Exposure, experiment: str) -> tuple[exp.Expr, exp.Expr] | None:
    """Return the condition that selects the exposure rows, and the expression for their variant."""
    paths = [join_path(step.replace("{}", experiment) for step in split_path(path)) for path in form.variant]
    if not (column := builder.first_of(paths)):
        return None
    variant = values.text(column)
    if form.joined:
        pattern = f"^(?:[^-]*-)??{re.escape(experiment)}-(.+)$"
        variant = sql("nullif(regexp_extract($x, $pattern, 1), '')", x=variant, pattern=pattern)
    tests = [
        sql("$x = $name", x=values.text(named_in), name=experiment)
        for named_in in _find_columns(builder, form.experiment)
    ]
    named = exp.or_(exp.false(), *tests) if form.experiment else sql("$x IS NOT NULL", x=variant)
    return exp.and_(_is_exposure(builder, form), named), variant


def _experiment_name(builder: ColumnBuilder, form: Exposure) -> exp.Expr | None:
    """Return the expression for the experiment that a row names, or None if experiments are told apart by paths."""
    if not (column := builder.first_of(form.variant if form.joined else form.experiment)):
        return None
    name = values.text(column)
    return sql("regexp_extract($x, '^(?:[^-]*-)?(.+)-[^-]*$', 1)", x=name) if form.joined else name


def _list_experiments(builder: ColumnBuilder, form: Exposure) -> Iterator[str]:
    if form.experiment or form.joined:
        if name := _experiment_name(builder, form):
            yield from count_commonest(builder, name, _is_exposure(builder, form))
        return
    names: dict[str, str] = {}
    for path in form.variant:
        steps = split_path(path)
        place = next(number for number, step in enumerate(steps) if "{}" in step)
        # Any key at all would fit a last step that is nothing but the experiment.
        if steps[place:] != ["{}"]:
            pattern = "(.+)".join(map(re.escape, steps[place].split("{}")))
            matches = (re.fullmatch(pattern, key) for key in builder.steps_from(join_path(steps[:place])))
            names = {match[0]: match[1] for match in matches if match} | names
    yield from names.values()


def _is_exposure(builder: ColumnBuilder, form: Exposure) -> exp.Expr:
    """Return the condition for the rows that are exposures of this kind, to any experiment."""
    event = builder.columns.get(EVENT) or builder.nothing()
    kinds = (
        [sql("replace(lower($x), '_', ' ')", x=values.text(event)).isin(*map(_normalise_event, form.events))]
        if form.events
        else []
    )
    flags = [
        sql("coalesce($x, 0) = 0", x=values.number("", flag).value) for flag in _find_columns(builder, form.unless)
    ]
    return exp.and_(exp.true(), *kinds, *flags)


def _find_columns(builder: ColumnBuilder, paths: tuple[str, ...]) -> list[Column]:
    return list(filter(None, map(builder.find, paths)))
