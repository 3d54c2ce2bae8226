"""Spark's engine answers a query in one of several ways. Each must give what DuckDB gives on one machine."""

from contextlib import ExitStack

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from liftsift.engine import open_engine, open_spark, sql
from liftsift.spec.experiment import Spark
from spark_cluster import CLUSTER, as_if_large

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")]

ROWS = 3000
QUERIES = [
    "SELECT count(*), count(x), sum(n), min(word), max(x), bool_or(x > 1e9), bool_and(n >= 0) FROM t",
    "SELECT 7, count(*), sum(n), avg(x), var_pop(x), min(word) FROM t WHERE n < 0",
    "SELECT word, avg(x), favg(n), fsum(x), var_pop(x), stddev_pop(x) / avg(n) FROM t GROUP BY word ORDER BY 1",
    "SELECT var_pop(x) FILTER (WHERE n < 40), count(*) FILTER (WHERE upper(word) = 'É') FROM t",
    "SELECT count(*) FROM t GROUP BY n % 7 ORDER BY n % 7 DESC",
    "SELECT 0::INTEGER, n % 3 AS third, count(*) AS size FROM t GROUP BY 1, 2 ORDER BY third",
    "SELECT n % 50, count(*) FROM t GROUP BY 1 ORDER BY 1 DESC LIMIT 4",
    "SELECT tag, count(*) FROM t GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3",
    "SELECT tag FROM t GROUP BY tag HAVING count(*) > 12 ORDER BY 1",
    "SELECT DISTINCT upper(word) FROM t ORDER BY 1 LIMIT 3",
    "SELECT n AS x, word FROM t ORDER BY tag DESC, x LIMIT 5",
    "SELECT n FROM t ORDER BY n LIMIT 3 OFFSET 2",
    "SELECT 1 FROM t WHERE n = 2999 LIMIT 1",
    "SELECT 1 FROM t WHERE n < 0 LIMIT 1",
    "SELECT count(DISTINCT tag), count(DISTINCT hash(word)), stddev_samp(n) FROM t",
    "SELECT min(upper(word)) FROM (SELECT DISTINCT word FROM t) AS words WHERE upper(word) > 'A'",
    "SELECT count(*), max(word) FROM (SELECT DISTINCT word FROM t) AS words",
    "SELECT count(*) FROM (SELECT * FROM t LIMIT 1700) AS head",
    "SELECT count(*) FROM (SELECT * FROM (SELECT * FROM t WHERE n > 2500) AS late LIMIT 400) AS head",
    "SELECT min(n) FROM (SELECT n FROM t ORDER BY n DESC LIMIT 10) AS top",
    "SELECT count(*) FROM (SELECT max(n) FROM t) AS one",
    "SELECT count(*) FROM (SELECT max(n) AS most, 1 AS other FROM t) AS one WHERE other = 1",
    "SELECT sum(n) FROM (SELECT * REPLACE (length(word) AS n) FROM t) AS changed",
    "SELECT sum(later) FROM (SELECT n + 1 AS next, next * 2 AS later FROM t) AS chained",
    "SELECT sum(nth) FROM (SELECT *, row_number() OVER (PARTITION BY tag ORDER BY n) AS nth FROM t) AS numbered",
    "SELECT count(*), sum(weight), count(weight) FROM (SELECT n, weight FROM t LEFT JOIN u ON key = tag) AS joined",
    "SELECT count(*), sum(n * weight) FROM (SELECT * FROM t JOIN (SELECT key AS tag, weight FROM u) AS v USING (tag))",
    "SELECT count(*), count(n) FROM (SELECT n FROM t FULL JOIN u ON tag = key) AS joined",
    "SELECT count(*) FROM (SELECT n FROM t JOIN (SELECT key::DOUBLE AS near FROM u) AS v ON tag = near) AS joined",
    "SELECT max(upper(word)), sum(weight) FROM t LEFT JOIN u ON tag = key AND n > 5",
    "SELECT count(*) FROM t WHERE tag IN (SELECT key FROM u WHERE weight % 2 = 0) AND upper(word) = 'A'",
    "SELECT count(*), sum(k) FROM (SELECT n AS k FROM t UNION ALL SELECT key FROM u UNION ALL SELECT 1 FROM u) AS s",
]


@pytest.fixture(scope="module")
def engines(spark, tmp_path_factory):
    """Each has `t` in three files, with gaps and a large mean, and `u` with repeated and missing keys."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("queries")
    rows = pd.DataFrame({"n": range(ROWS), "x": 1e6 + rng.normal(size=ROWS) + np.arange(ROWS) / 500})
    rows = rows.assign(x=rows.x.mask(rows.n % 9 == 0), word=rng.choice(["a", "A", "é", "it's", None], ROWS))
    rows["tag"] = pd.Series(rng.integers(300, size=ROWS), dtype="Int64").mask(rows.n % 31 == 0)
    for part in range(3):
        rows[1000 * part :][:1000].to_parquet(folder / f"{part}.parquet", index=False, row_group_size=300)
    files, keys = sorted(map(str, folder.iterdir())), [*range(100, 400), 150, None]
    with ExitStack() as stack:
        both = stack.enter_context(open_engine()), stack.enter_context(open_spark(Spark(master=CLUSTER), "UTC"))
        for engine in both:
            engine.view("filed", sql("SELECT * FROM read_parquet($files) AS f(n, x, word, tag)", files=files))
            engine.register("u", pa.table({"key": keys, "weight": range(len(keys))}))
        yield both


@pytest.fixture(params=["small", "large"])
def both(request, engines, monkeypatch):
    if request.param == "large":
        as_if_large(monkeypatch)
    for engine in engines:
        (engine.view if request.param == "small" else engine.table)("t", "SELECT n, x, word, tag FROM filed")
    return engines


@pytest.mark.parametrize("query", QUERIES)
def test_a_query_has_duckdbs_answer(query, both):
    expected, found = (engine.rows(query) for engine in both)
    assert found == [tuple(pytest.approx(x, rel=1e-9) if type(x) is float else x for x in row) for row in expected]
    assert [list(map(type, row)) for row in found] == [list(map(type, row)) for row in expected]


def test_quantiles_repeats_and_ranks(both):
    def answers(engine):
        engine.view("hashed", "SELECT hash(tag) AS hashed FROM t")
        engine.table("by_n", engine.ranked(sql("SELECT n::VARCHAR AS id, n FROM t"), "id", "nth", unique=True))
        engine.table("by_tag", engine.ranked(sql("SELECT tag, n FROM t WHERE tag > 7"), "tag", "nth"))
        return (
            [engine.quantiles("SELECT x FROM t", [0, 0.33, 1], between=each) for each in (False, True)],
            engine.quantiles("SELECT x FROM t WHERE n < 0", [0.5], between=True),
            engine.repeats("hashed", "hashed"),
            [engine.rows(f"SELECT n, nth FROM {name} ORDER BY n") for name in ("by_n", "by_tag")],
        )

    assert answers(both[1]) == answers(both[0])


@pytest.mark.parametrize("both", ["large"], indirect=True)
def test_rows_that_belong_together_are_folded_once_and_in_order(both):
    def tags(batches):
        seen = [tag for batch in batches for tag in batch.column("tag").to_pylist()]
        return [(sorted(set(seen)), len(seen), seen == sorted(seen))]

    found = both[1].fold(sql("SELECT tag FROM t WHERE tag IS NOT NULL"), tags, list.__add__, together="tag")
    different, rows, in_order = zip(*found, strict=True)
    assert (sum(map(len, different)), sum(rows)) == both[0].row("SELECT count(DISTINCT tag), count(tag) FROM t")
    assert all(in_order)
    assert sum(map(bool, rows)) > 1
