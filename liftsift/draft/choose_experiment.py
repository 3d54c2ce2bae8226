"""Chooses one experiment from a table that holds several."""

from dataclasses import replace
from typing import NamedTuple

from liftsift.draft.cli_overrides import SpecOverrides
from liftsift.engine import Engine, sql
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import quote
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.column_purpose_by_name import EXPERIMENT, is_named
from liftsift.tasks.ingest.raw_source import Scan

MAX_EXPERIMENTS = 1000


class ChosenExperiment(NamedTuple):
    """The experiment called `name` in a `column`. The `table` has its rows, and those of no experiment."""

    column: str
    name: str
    others: list[str]
    table: Scan


def choose_experiment(
    engine: Engine, table: Scan, variant: str | None, overrides: SpecOverrides
) -> ChosenExperiment | None:
    """Return the experiment that --experiment names, or else the largest, if a column beside `variant` names them."""
    asked, columns = overrides.get_text("experiment"), [name for name in table.columns if name != variant]
    named = [name for name in columns if is_named(name, EXPERIMENT)]
    known: list[str] = []
    for column in dict.fromkeys([*named, *columns] if asked else named):
        text = values.text(table.columns[column])
        query = f"""SELECT x FROM (SELECT $x AS x FROM {table.view}) WHERE x IS NOT NULL
                    GROUP BY x ORDER BY count(*) DESC, x LIMIT {MAX_EXPERIMENTS}"""
        names = [name for (name,) in engine.rows(sql(query, x=text))]
        known += names if column in named else []
        if asked in names or (not asked and len(names) > 1 and _each_has_variants(engine, table, column, variant)):
            chosen = asked or names[0]
            view = engine.view(sql(f"SELECT * FROM {table.view} WHERE coalesce($x = $name, TRUE)", x=text, name=chosen))
            return ChosenExperiment(
                column, chosen, [name for name in names if name != chosen], replace(table, view=view)
            )
    if asked:
        hint = (
            suggest_name(asked, known, what="experiments") if known else "If it has only one, leave out --experiment."
        )
        raise InputError(f"{table.label}: no column has the experiment {quote(asked)}. {hint}")
    return None


def _each_has_variants(engine: Engine, table: Scan, column: str, variant: str | None) -> bool:
    """Return whether most values of a column come with several variants. Otherwise it may itself name the variant."""
    if not variant:
        return False
    query = f"""SELECT avg(several::INTEGER) > 0.5
                FROM (SELECT min($v) <> max($v) AS several FROM {table.view} WHERE $x IS NOT NULL GROUP BY $x)"""
    return bool(engine.value(sql(query, x=values.text(table.columns[column]), v=values.text(table.columns[variant]))))
