"""Adds computed columns, filters and joins to an opened source, one view at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import escape_control_characters, normalize_name, pluralize, quote
from liftsift.spec.parsing.nested_column_paths import candidate_roots, join_path
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns.nested_fields import NestedField
from liftsift.tasks.ingest.columns.probe_source import Probe
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.values.source_column import Column, column_of

MAX_EXAMPLE_LENGTH = 60


class ColumnBuilder:
    """An opened source to which columns can be added.

    Each addition is a view on top of the one before, in which the source's own columns keep their names.
    """

    def __init__(self, engine: Engine, scan: Scan) -> None:
        self.engine, self.opened, self._scan = engine, scan, scan
        self._probe, self._parts = Probe(engine, scan), dict[tuple[str, ...], NestedField | None]()
        self._pending: dict[str, exp.Expr] = {}
        self._read: dict[str, None] = {}
        self._checked: set[str] = set()
        self._made = 0
        self.columns = dict(scan.columns)

    @property
    def scan(self) -> Scan:
        if self._pending:
            pending, self._pending = self._pending, {}
            self._layer(select(pending, keep="*"))
        return replace(self._scan, columns=dict(self.columns))

    @scan.setter
    def scan(self, scan: Scan) -> None:
        self._scan, self.columns = scan, dict(scan.columns)

    @property
    def probe(self) -> Probe:
        return Probe(self.engine, self.scan)

    def finished(self) -> Scan:
        identify = self.opened.identify
        if not (identify and self._made):
            return self.scan
        own = {column.sql for column in self.opened.columns.values()}
        return replace(self.scan, identify=lambda read: identify(sorted(own & {*read, *self._read})))

    def add(self, value: exp.Expr, like: Column | None = None) -> Column:
        """Add a column for an expression on `scan`, and return it.

        With `like`, it takes that column's type, and the expression may use only the source's own columns.
        """
        self._read |= dict.fromkeys(column.name for column in value.find_all(exp.Column))
        kind = "" if like else self.probe.types(select({"x": value}))["x"]
        self._made += 1
        name = f"{self.opened.view}_made{self._made}"
        self._pending[name] = value
        return replace(like, sql=name) if like else column_of(name, kind)

    def has(self, name: str) -> bool:
        """Return whether the source has this column, or the one from which a path starts."""
        return name in self.columns or name in self.opened.on_demand or self._root(name) is not None

    def find(self, path: str) -> Column | None:
        """Return the source's own column or one for a nested path, or None if no row can have it."""
        root, steps = self._root(path) or (None, [])
        if root is None or not steps:
            return None if root is None else self._own(root, path)
        if not (part := self.part(root, *steps)):
            return None
        # JSON has a decimal point even in a file whose other numbers have a comma.
        is_numeral = part.is_numeral or (self.opened.decimal not in (None, ".") and part.holds_json_decimals())
        return self.add(part.value, replace(column_of("", part.type), is_numeral=is_numeral))

    def require(self, wanted: Mapping[str, str]) -> None:
        """Give each name its column, or raise InputError. Each name maps to the spec key that asks for it."""
        for name, key in wanted.items():
            root, steps = self._root(name) or (name, [])
            if self.columns.get(name) not in (None, self.opened.columns.get(name)):
                continue
            if steps:
                self._require_path(root, steps, name, key)
                self.columns[name] = self.find(name) or self.nothing()
            elif root != name:
                self.columns[name] = self._own(root, key)
            else:
                self.scan = self.scan.require({name: key})

    def nothing(self) -> Column:
        return self.add(sql("NULL::VARCHAR"))

    def first_of(self, paths: Iterable[str], *, as_ids: bool = False) -> Column | None:
        """Return a column of the first value that a row has at any of the paths, or None if no row can have one."""
        found = list(dict.fromkeys(filter(None, map(self.find, paths))))
        if len(found) < 2:
            return found[0] if found else None
        kinds = {column.kind for column in found}
        read = values.identifier if as_ids else values.text
        is_timed = len(kinds) == 1 and kinds <= {"instant", "local time"}
        first, *others = (sql(column.sql) if is_timed else read(column) for column in found)
        return self.add(exp.Coalesce(this=first, expressions=others))

    def part(self, root: str, *steps: str) -> NestedField | None:
        if (root, *steps) not in self._parts:
            if steps:
                above = self.part(root, *steps[:-1])
                self._parts[root, *steps] = above and above.at(steps[-1])
            else:
                value = sql(self._own(root, root).sql)
                self._parts[root,] = NestedField(self._probe, value, self._probe.types(select({"x": value}))["x"])
        return self._parts[root, *steps]

    def steps_from(self, path: str) -> list[str]:
        root, steps = self._root(path) or (None, [])
        part = None if root is None else self.part(root, *steps)
        return part.steps() if part else []

    def keep(self, condition: exp.Expr) -> None:
        """Keep only the rows that meet a condition. Every row's position in its file stays known."""
        scan = self.scan
        self._layer(exp.select("*").where(condition))
        unpruned = scan.unpruned_view or scan.view
        self._scan = replace(self._scan, arrow_chunks=None, unpruned_view=unpruned, unfiltered_view=scan.view)

    def join(self, table: str, on: str) -> None:
        """Join each row to the one row of a table, if any, that meets a condition. This loses the order of the rows."""
        scan = self.scan
        ordered = scan.unpruned_view or scan.view
        if scan.has_order:
            rows = f"(SELECT *, row_number() OVER () AS {table}_place FROM {ordered}) AS numbered"
            query = f"SELECT * EXCLUDE ({table}_place) FROM {rows} LEFT JOIN {table} ON {on} ORDER BY {table}_place"
            ordered = self.engine.view(query)
        self._layer(exp.select("*").join(table, on=on, join_type="left"))
        self._scan = replace(self._scan, arrow_chunks=None, unpruned_view=ordered if scan.has_order else None)

    def _layer(self, query: exp.Select) -> None:
        self._made += 1
        self._scan = self._scan.select(self.engine, query)

    def _root(self, path: str) -> tuple[str, list[str]] | None:
        known = set(map(normalize_name, self.opened.columns))
        return next(((root, steps) for root, steps in candidate_roots(path) if normalize_name(root) in known), None)

    def _own(self, name: str, key: str) -> Column:
        column = self.opened.require({name: key}).columns[name]
        self._read[column.sql] = None
        return column

    def _require_path(self, root: str, steps: list[str], path: str, key: str) -> None:
        if root not in self._checked:
            self._note_broken_json(root)
        part = self.part(root, *steps)
        if (part and (part.is_certain or self._is_named(root, steps))) or not self._probe.has(exp.true()):
            return
        taken = next(n for n in range(len(steps), -1, -1) if not n or self._is_named(root, steps[:n], filled=True))
        above, place = self.part(root, *steps[:taken]), quote(join_path([root, *steps[:taken]]))
        if above and above.entries and not above.entries.key:
            hint = (
                f"{place} is a list. Choose an entry by its position, as in {join_path([root, *steps[:taken], '0'])}."
            )
        elif known := above.steps() if above else []:
            hint = suggest_name(steps[min(taken, len(steps) - 1)], known, what=f"keys in {place}")
        else:
            hint = f"{place} has no nested keys."
        raise InputError(
            f"{self.opened.label}: no row has {quote(path)}, which {escape_control_characters(key)} needs. {hint}"
        )

    def _is_named(self, root: str, steps: list[str], *, filled: bool = False) -> bool:
        """Return whether a path names a key that exists, even one with no value."""
        part, above = self.part(root, *steps), self.part(root, *steps[:-1])
        if part and self._probe.has(sql("$x IS NOT NULL", x=part.value)):
            return True
        return bool(above and not filled and steps[-1] in above.steps())

    def _note_broken_json(self, root: str) -> None:
        self._checked.add(root)
        column, part = self._own(root, root), self.part(root)
        if not part or part.type != "VARCHAR":
            return
        test = sql("$filled AND NOT json_valid($x)", filled=values.has_value(column), x=part.value)
        query = select({"n": "count(*)", "example": f"min({column.sql})"}).where(test)
        ((count, example),) = self._probe.rows(query)
        if count:
            warning = f"has {pluralize(count, 'value')} in {quote(root)} that cannot be read as JSON"
            self.opened.notes.warn(
                f"{warning}, such as {quote(example[:MAX_EXAMPLE_LENGTH])}. Such values are treated as empty"
            )
