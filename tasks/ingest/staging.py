"""From a source as it lies to a typed table that holds just what the spec needs."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.engine.queries import node
from liftsift.errors import InputError
from liftsift.formats import listing, quoted
from liftsift.results import Input
from liftsift.spec import UNITS
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.connectors.files import fingerprint, require_unchanged
from liftsift.tasks.ingest.counting import count_rows
from liftsift.tasks.ingest.loading import load, with_notations
from liftsift.tasks.ingest.needs import Needs
from liftsift.tasks.ingest.scan import Scan, explaining_read_errors, first_line
from liftsift.tasks.ingest.spans import Span
from liftsift.tasks.ingest.table import AsStored, Table
from liftsift.tasks.ingest.values.filters import Filter, bind, near_misses
from liftsift.tasks.ingest.values.refusals import Demand, refusal
from liftsift.tasks.ingest.values.times import Times, Zones, microseconds, read_times, wall_clock

MOST_COPIED_VALUES = 10_000_000


def stage(engine: Engine, scan: Scan, needs: Needs, timezone: str, *, may_be_lazy: bool = False) -> Table:
    """Type every needed column over all rows, and refuse the source if a value that counts cannot be read."""
    return Stager(engine, scan, needs, timezone, may_be_lazy=may_be_lazy).checked(
        lambda table: count_rows(engine, table, needs)
    )


def _narrowed(engine: Engine, scan: Scan, needs: Needs) -> Scan:
    """Text is parsed once, into a table. Other formats are cheap to scan again."""
    parts = (part for name in needs.columns for part in (scan.columns[name].sql, scan.columns[name].codes) if part)
    keep = ", ".join(["file", *dict.fromkeys(parts)])
    extra = {"place": "in_file"} if needs.placed else {} if scan.source == UNITS else _hashes(scan, needs)
    query = select(extra, keep=keep).from_(f"({scan.placed})" if needs.placed else scan.view)
    query, name = query.order_by("position") if needs.placed else query, f"{scan.view}_raw"
    if scan.is_text:
        load(engine, scan, name, query, needs.columns)
    else:
        engine.view(name, query)
    return replace(scan, view=name)


def _hashes(scan: Scan, needs: Needs) -> dict[str, str]:
    """`alike` leaves out the id and time, which are at hand where it is used."""
    whole = ", ".join(dict.fromkeys(column.sql for column in scan.columns.values()))
    read = ", ".join(scan.columns[name].sql for name in needs.columns if name not in needs.keys.values())
    return {"row_hash": f"hash({whole})", "alike": f"(hash({read}) % 32768)::SMALLINT" if read else "0::SMALLINT"}


class Stager:
    """It makes a typed `table`, whose rows have yet to be `checked`. With a `span`, only those within it count."""

    def __init__(
        self, engine: Engine, scan: Scan, needs: Needs, timezone: str, *, may_be_lazy: bool, span: Span | None = None
    ) -> None:
        self.engine, self.scan, self.needs, self.timezone, self.span = engine, scan, needs, timezone, span
        self.columns: dict[str, Sql] = {}
        self.demands: list[Demand] = []
        self.key, self.in_scope = "id", sql("TRUE")
        self.times = cache(self._read_times)
        with explaining_read_errors(scan.label, scan.files), ThreadPoolExecutor(1) as pool:
            digest = pool.submit(fingerprint, scan.files)
            self.scan = with_notations(engine, _narrowed(engine, scan, needs), needs.values, needs.source.decimal)
            self.table = self._typed(may_be_lazy and engine.is_local and not scan.is_text, digest)

    def checked(self, count: Callable[[Table], Table]) -> Table:
        """`count` gives the table with its counts. A view's filters run only when read, and one may fail there."""
        scan = self.scan
        with explaining_read_errors(scan.label, scan.files):
            with self._explaining_filters():
                table = count(self.table)
            broken = f"SELECT 1 FROM {table.whole} WHERE broken LIMIT 1"
            if self.needs.all_rows and self.span and self.engine.rows(broken):
                self._check(self.demands, self.in_scope)
            if table.counts.broken:
                within = self.span.holds(self.columns["moment"]) if self.span else exp.true()
                self._check(self.demands, exp.and_(self.in_scope, within))
        require_unchanged(scan.files)
        if scan.is_text:
            self.engine.drop_table(scan.view)
        return table

    def _typed(self, may_be_lazy: bool, digest: Future[str]) -> Table:
        needs, scan = self.needs, self.scan
        scope = self._filter(needs.source.where, "source") if needs.source.where else None
        scope_demands, self.demands = self.demands, []
        self._check(scope_demands, exp.true())
        self.in_scope = scope.condition if scope else exp.true()

        times = self._keys()
        filters = {where: self._filter(where, "metric") for where in dict.fromkeys(needs.filters)}
        categories = [name for name in dict.fromkeys(needs.covariates) if self._is_category(name)]
        numbers = self._numbers(filters, [name for name in needs.covariates if name not in categories])
        labels = {
            name: self._add("label", values.label(self.engine, scan.view, scan.columns[name]))
            for name in dict.fromkeys([*needs.labels, *categories])
        }
        passes = {
            where: self._add("passes", sql("coalesce($condition, FALSE)", condition=each.condition))
            for where, each in filters.items()
        }
        total = self.engine.value(f"SELECT count(*) FROM {scan.view}")
        lazy = may_be_lazy and total * len(self.columns) > MOST_COPIED_VALUES
        as_stored = self._as_stored(numbers) if lazy else None
        name, whole = self._create(lazy)
        return Table(
            name=name,
            whole=whole,
            label=scan.label,
            input=self._input(total, digest.result()),
            key=self.key,
            numbers=numbers,
            labels=labels,
            filters=passes,
            categories=categories,
            times=times.description if times else None,
            date_only=bool(times and times.date_only),
            lazy=lazy,
            files=scan.files,
            notes=scan.notes,
            near_misses=near_misses(self.engine, scan, [each for each in (scope, *filters.values()) if each]),
            sieve=scan.sieve,
            as_stored=as_stored,
        )

    def _add(self, prefix: str, value: exp.Expr) -> str:
        name = f"{prefix}{len(self.columns)}"
        self.columns[name] = value
        return name

    def _keys(self) -> Times | None:
        keys, scan = self.needs.keys, self.scan
        for key, read in (("id", values.identifier), ("variant", values.text), ("cluster", values.identifier)):
            self.columns[key] = read(self.scan.columns[keys[key]]) if key in keys else "NULL::VARCHAR"
        if "id" in keys and scan.columns[keys["id"]].is_bigint:
            self.key, self.columns["whole_id"] = "whole_id", f"{scan.columns[keys['id']].sql}::BIGINT"
        for key in sorted(keys.keys() & {"id", "cluster"}):
            if whole := values.whole_identifier(keys[key], self.scan.columns[keys[key]]):
                self.demands.append(Demand(whole, exp.true(), "source"))
        if self.needs.placed:
            self.columns |= {"file": "file", "place": "place"}
        elif self.scan.source != UNITS:
            self.columns |= {"row_hash": "row_hash", "alike": "alike"}
        elif "variant" not in keys:
            self.columns["variant"] = "''"
        times = self.times(keys["time"]) if "time" in keys else None
        instant = times.typed.value if times else sql("NULL::TIMESTAMPTZ")
        self.columns["moment"] = microseconds(instant)
        self.columns["day"] = sql("($t::DATE - '1970-01-01'::DATE)::INTEGER", t=wall_clock(instant, self.timezone))
        if times:
            self.demands.append(Demand(times.typed, exp.true(), "source"))
        return times

    def _read_times(self, name: str) -> Times:
        scan, source = self.scan, self.needs.source
        form = source.time_format if name == source.time else None
        zones = Zones(source.timezone or self.timezone, self.timezone, self.span)
        return read_times(self.engine, scan.view, scan.label, name, scan.columns[name], form=form, zones=zones)

    def _filter(self, where: str, owner: str) -> Filter:
        time = self.needs.source.time
        bound = bind(self.engine, self.scan, where, time_column=time, as_time=lambda name: self.times(name).typed)
        # An unreadable value is harmless where the rest of the condition rules its row out.
        undecided = sql("coalesce($condition, TRUE)", condition=bound.condition)
        self.demands += [Demand(typed, undecided, owner) for typed in bound.conversions]
        return bound

    def _numbers(self, filters: dict[str, Filter], covariates: list[str]) -> dict[str, str]:
        wanted = [(name, where, "source" if self.needs.placed else "metric") for name, where in self.needs.numbers]
        numbers: dict[str, str] = {}
        for name, where, owner in dict.fromkeys([*wanted, *((name, None, "source") for name in covariates)]):
            typed = values.number(name, self.scan.columns[name])
            self.demands.append(Demand(typed, filters[where].condition if where else exp.true(), owner))
            if name not in numbers:
                numbers[name] = self._add("number", typed.value)
            if notation := self.scan.columns[name].notation:
                self.scan.notes.add([f"{notation.description} in {quoted(name)}"])
        return numbers

    def _is_category(self, name: str) -> bool:
        """Text is a category, unless it is mostly numbers: then the rest are mistakes."""
        column = self.scan.columns[name]
        if column.kind != "text" or column.codes:
            return bool(column.codes)
        unreadable, numeric, filled = self.engine.row(
            sql(
                f"""SELECT count(*) FILTER (WHERE $unreadable), count(*) FILTER (WHERE $plain),
                           count(*) FILTER (WHERE $filled)
                    FROM {self.scan.view} WHERE $in_scope""",
                unreadable=values.number(name, column).unreadable,
                plain=values.has_digits(column),
                filled=values.has_value(column),
                in_scope=self.in_scope,
            )
        )
        return bool(unreadable and numeric <= filled / 2)

    def _as_stored(self, numbers: dict[str, str]) -> AsStored | None:
        """A column whose least and greatest values can be read needs no look at the rest."""
        scan, needs = self.scan, self.needs
        if not scan.pieces or needs.source.where or "variant" not in needs.keys:
            return None
        finite = [name for name in numbers if scan.pieces.is_finite(scan.columns[name].sql)]
        readable = [values.number(name, scan.columns[name]) for name in finite]
        self.demands = [demand for demand in self.demands if demand.typed not in readable]
        variant = scan.columns[needs.keys["variant"]]
        return AsStored(scan.pieces, variant, {numbers[name]: scan.columns[name].sql for name in finite})

    def _create(self, lazy: bool) -> tuple[str, str]:
        """The names of the rows within the span, and of all."""
        whole = self.scan.view.removesuffix("_raw") + "_staged"
        broken = exp.or_(exp.false(), *(each.broken for each in self.demands if each.typed.unreadable != exp.false()))
        query = select({**self.columns, "broken": broken}).from_(self.scan.view).where(self.in_scope)
        with self._explaining_filters():
            (self.engine.view if lazy else self.engine.table)(whole, query)
        if not self.span:
            return whole, whole
        self.engine.view(f"{whole}_spanned", exp.select("*").from_(whole).where(self.span.holds("moment")))
        return f"{whole}_spanned", whole

    def strays(self) -> bool:
        """Whether rows lie so far from the days that their folders state that files may have been wrongly left."""
        sieve, files = self.scan.sieve, self.scan.files
        if not (sieve and sieve.trusted):
            return False
        query = f"SELECT file, min($t), max($t) FROM {self.scan.view} WHERE $t IS NOT NULL GROUP BY file"
        with explaining_read_errors(self.scan.label, files):
            found = self.engine.rows(sql(query, t=node(self.columns["moment"])))
        return any(sieve.is_misled(files[file].name, first, last) for file, first, last in found)

    @contextmanager
    def _explaining_filters(self) -> Iterator[None]:
        try:
            yield
        except (duckdb.ConversionException, duckdb.OutOfRangeException) as error:
            if not (wheres := [each for each in (self.needs.source.where, *self.needs.filters) if each]):
                raise
            suspects = listing(map(quoted, dict.fromkeys(wheres)), joiner="or")
            raise InputError(f"{self.scan.label}: the filter {suspects} fails: {first_line(error)}.") from error

    def _check(self, demands: list[Demand], in_scope: exp.Expr) -> None:
        for demand in demands:
            query = f"SELECT 1 FROM {self.scan.view} WHERE $in_scope AND $broken LIMIT 1"
            if self.engine.rows(sql(query, in_scope=in_scope, broken=demand.broken)):
                raise refusal(self.engine, self.scan, demand, in_scope)

    def _input(self, rows: int, digest: str) -> Input:
        scan = self.scan
        if not scan.files and scan.identify:
            digest = scan.identify(list(dict.fromkeys(scan.columns[name].sql for name in self.needs.columns)))
        return Input(source=scan.source, path=scan.origin, files=len(scan.files), rows=rows, fingerprint=digest)
