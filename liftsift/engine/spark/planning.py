"""From a query to a Spark frame.

Spark and DuckDB read text, numbers and times differently in many small ways. So where a SELECT has any such function,
DuckDB works out all of its row-wise expressions on the executors, and Spark does the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.queries import Sql, as_text, node
from liftsift.engine.spark import executors
from liftsift.engine.spark.dialect import as_spark, is_shared, row_wise, with_plain_sums


def empty_like(frame: Any) -> pa.Table:
    from pyspark.sql.pandas.types import to_arrow_schema

    return to_arrow_schema(frame.schema, timezone="UTC").empty_table()


def spark_schema(schema: pa.Schema) -> Any:
    from pyspark.sql.pandas.types import from_arrow_schema

    return from_arrow_schema(schema, prefer_timestamp_ntz=True)


class Planner:
    """`named` gives a frame a name that a query can use."""

    def __init__(self, session: Any, timezone: str, named: Callable[[Any], str]) -> None:
        self._session, self._timezone, self._named = session, timezone, named

    def frame(self, query: Sql) -> Any:
        tree = with_plain_sums(node(query).copy())
        for select in reversed(list(tree.find_all(exp.Select))):
            self._prepare(select)
        return self._session.sql(as_spark(tree))

    def _prepare(self, select: exp.Select) -> None:
        star = next((each for each in select.expressions if isinstance(each, exp.Star)), None)
        replaced = {each.alias: each for each in (star.args.get("replace") or ())} if star else {}
        if not replaced and all(is_shared(each) for part in _parts(select) for each in part.walk()):
            return
        rows = exp.Select(expressions=[exp.Star()], from_=select.args["from_"], joins=select.args.get("joins"))
        source = self._session.sql(as_spark(rows.copy()))
        if star:
            every = [replaced.get(name) or exp.column(name) for name in source.columns]
            select.set("expressions", [new for old in select.expressions for new in (every if old is star else [old])])
        computed: dict[exp.Expr, str] = {}
        for part in _parts(select):
            if isinstance(part, exp.Column):
                computed |= {part.copy(): part.name} if part.name in source.columns else {}
            elif not isinstance(part, exp.Literal):
                part.replace(exp.column(computed.setdefault(part.copy(), f"computed{len(computed)}")))
        select.set("joins", None)
        select.set("from_", exp.From(this=exp.to_table(self._named(self._evaluated(source, computed)))))

    def _evaluated(self, source: Any, computed: dict[exp.Expr, str]) -> Any:
        needed = {column.name for each in computed for column in each.find_all(exp.Column)}
        source = source.select([name for name in source.columns if name in needed] or source.columns[:1])
        query = as_text(exp.select(*(exp.alias_(each, name) for each, name in computed.items())).from_("batch"))
        (example,) = executors.evaluated(query, self._timezone, [empty_like(source)])
        schema = spark_schema(example.schema)
        return source.mapInArrow(partial(executors.evaluated_batches, query, self._timezone), schema)


def _parts(select: exp.Select) -> list[exp.Expr]:
    clauses = [*select.expressions, *(select.args.get(name) for name in ("where", "group", "order"))]
    return [part for clause in clauses if clause for part in row_wise(clause)]
