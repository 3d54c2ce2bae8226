"""From a source as it lies to a typed table that holds just what the spec needs."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.errors import InputError
from liftsift.formats import listing, quoted
from liftsift.results import Input
from liftsift.spec import UNITS
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.census import Census, take_census
from liftsift.tasks.ingest.connectors.files import fingerprint, require_unchanged
from liftsift.tasks.ingest.loading import load, with_notations
from liftsift.tasks.ingest.needs import Needs
from liftsift.tasks.ingest.scan import Scan, explaining_read_errors, first_line
from liftsift.tasks.ingest.table import Counts, Table, count_rows
from liftsift.tasks.ingest.values.filters import Filter, bind, near_misses
from liftsift.tasks.ingest.values.refusals import Demand, refusal
from liftsift.tasks.ingest.values.times import Times, Zones, read_times, wall_clock

MOST_COPIED_VALUES = 10_000_000


def stage(engine: Engine, scan: Scan, needs: Needs, timezone: str, *, may_be_lazy: bool = False) -> Table:
    """Type every needed column over all rows, and refuse the source if a value that counts cannot be read."""
    with explaining_read_errors(scan.label, scan.files), ThreadPoolExecutor(1) as pool:
        digest = pool.submit(fingerprint, scan.files)
        raw = with_notations(engine, _narrowed(engine, scan, needs), needs.values, needs.source.decimal)
        table = _Stager(engine, raw, needs, timezone).run(may_be_lazy and engine.is_local and not raw.is_text, digest)
    require_unchanged(scan.files)
    if raw.is_text:
        engine.drop_table(raw.view)
    return table


def _narrowed(engine: Engine, scan: Scan, needs: Needs) -> Scan:
    """Text is parsed once, into a table. Other formats are cheap to scan again."""
    parts = (part for name in needs.columns for part in (scan.columns[name].sql, scan.columns[name].codes) if part)
    keep = ", ".join(["file", *dict.fromkeys(parts)])
    whole_row = f"hash({', '.join(dict.fromkeys(column.sql for column in scan.columns.values()))})"
    extra = {"place": "in_file"} if needs.placed else {} if scan.source == UNITS else {"row_hash": whole_row}
    query = select(extra, keep=keep).from_(f"({scan.placed})" if needs.placed else scan.view)
    query = query.order_by("position") if needs.placed else query
    if scan.is_text:
        load(engine, scan, f"{scan.view}_raw", query, needs.columns)
    else:
        engine.view(f"{scan.view}_raw", query)
    return replace(scan, view=f"{scan.view}_raw")


class _Stager:
    def __init__(self, engine: Engine, scan: Scan, needs: Needs, timezone: str) -> None:
        self.engine, self.scan, self.needs, self.timezone = engine, scan, needs, timezone
        self.columns: dict[str, Sql] = {}
        self.demands: list[Demand] = []
        self.key = "id"
        self.times = cache(self._read_times)

    def run(self, may_be_lazy: bool, digest: Future[str]) -> Table:
        needs, scan = self.needs, self.scan
        scope = self._filter(needs.source.where, "source") if needs.source.where else None
        scope_demands, self.demands = self.demands, []
        self._check(scope_demands, exp.true())
        in_scope = scope.condition if scope else exp.true()

        times = self._keys()
        filters = {where: self._filter(where, "metric") for where in dict.fromkeys(needs.filters)}
        categories = [name for name in dict.fromkeys(needs.covariates) if self._is_category(name, in_scope)]
        numbers = self._numbers(filters, [name for name in needs.covariates if name not in categories])
        labels = {
            name: self._add("label", values.label(self.engine, scan.view, scan.columns[name]))
            for name in dict.fromkeys([*needs.labels, *categories])
        }
        passes = {
            where: self._add("passes", sql("coalesce($condition, FALSE)", condition=each.condition))
            for where, each in filters.items()
        }
        name = scan.view.removesuffix("_raw") + "_staged"
        total = self.engine.value(f"SELECT count(*) FROM {scan.view}")
        lazy = may_be_lazy and total * len(self.columns) > MOST_COPIED_VALUES
        with self._explaining_filters():
            census = self._census(numbers) if lazy else None
            rows, counts = self._create(name, in_scope, lazy, numbers, passes)
        return Table(
            name=name,
            label=scan.label,
            input=self._input(total, digest.result()),
            rows=rows,
            counts=counts,
            census=census,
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
            self.columns["row_hash"] = "row_hash"
        elif "variant" not in keys:
            self.columns["variant"] = "''"
        times = self.times(keys["time"]) if "time" in keys else None
        instant = times.typed.value if times else sql("NULL::TIMESTAMPTZ")
        self.columns["moment"] = sql("epoch_us($t)", t=instant)
        self.columns["day"] = sql("($t::DATE - '1970-01-01'::DATE)::INTEGER", t=wall_clock(instant, self.timezone))
        if times:
            self.demands.append(Demand(times.typed, exp.true(), "source"))
        return times

    def _read_times(self, name: str) -> Times:
        scan, source = self.scan, self.needs.source
        form = source.time_format if name == source.time else None
        zones = Zones(source.timezone or self.timezone, self.timezone)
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

    def _is_category(self, name: str, in_scope: exp.Expr) -> bool:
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
                in_scope=in_scope,
            )
        )
        return bool(unreadable and numeric <= filled / 2)

    def _census(self, numbers: dict[str, str]) -> Census | None:
        """A column that it finds whole needs no other look for values that cannot be read."""
        scan, needs = self.scan, self.needs
        if not scan.pieces or needs.source.where or "variant" not in needs.keys:
            return None
        raw = {numbers[name]: scan.columns[name].sql for name in numbers}
        census = take_census(self.engine, scan.pieces, scan.columns[needs.keys["variant"]], raw)
        whole = [
            values.number(name, scan.columns[name]) for name in numbers if census and numbers[name] in census.whole
        ]
        self.demands = [demand for demand in self.demands if demand.typed not in whole]
        return census

    def _create(
        self, name: str, in_scope: exp.Expr, lazy: bool, numbers: dict[str, str], passes: dict[str, str]
    ) -> tuple[int, Counts]:
        broken = exp.or_(exp.false(), *(each.broken for each in self.demands if each.typed.unreadable != exp.false()))
        query = select({**self.columns, "broken": broken}).from_(self.scan.view).where(in_scope)
        (self.engine.view if lazy else self.engine.table)(name, query)
        # A view's filters run only when they are read, and one that fails must do so here.
        rows, any_broken, counts = count_rows(self.engine, name, self.needs, self.key, numbers, passes)
        if any_broken:
            self._check(self.demands, in_scope)
        return rows, counts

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
        if not scan.files:
            read = ", ".join(scan.columns[name].sql for name in self.needs.columns) or "0"
            total = self.engine.value(f"SELECT coalesce(sum(hash({read})), 0) FROM {scan.view}")
            digest = f"rows:{int(total) % 2**64:016x}"
        return Input(source=scan.source, path=scan.origin, files=len(scan.files), rows=rows, fingerprint=digest)
