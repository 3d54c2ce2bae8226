"""Every form of query that is translated for Spark must give what DuckDB gives on one machine."""

import glob
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from liftsift.engine import open_engine, open_spark, sql
from liftsift.engine.spark import spark_blocks
from liftsift.spec.experiment import Spark
from spark_cluster import CLUSTER

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")]

ROWS = 3000
QUERIES = [
    "SELECT count(*), count(x), sum(n), min(word), max(x), bool_or(x > 1e9), bool_and(n >= 0) FROM t",
    "SELECT 7, count(*), sum(n), avg(x), var_pop(x), min(word) FROM t WHERE n < 0",
    "SELECT word, avg(x), favg(n), fsum(x), var_pop(x), stddev_pop(x) / avg(n) FROM t GROUP BY word ORDER BY 1",
    "SELECT var_pop(x) FILTER (WHERE n < 40), count(*) FILTER (WHERE upper(word) = 'É') FROM t",
    "SELECT 0::INTEGER, n % 3 AS third, count(*) AS size FROM t GROUP BY 1, 2 ORDER BY third",
    "SELECT n % 50, count(*) FROM t GROUP BY 1 ORDER BY 1 DESC LIMIT 4",
    "SELECT tag, count(*) FROM t GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3",
    "SELECT tag FROM t GROUP BY tag HAVING count(*) > 12 ORDER BY 1",
    "SELECT DISTINCT upper(word) FROM t ORDER BY 1 LIMIT 3",
    "SELECT n AS x, word FROM t ORDER BY tag DESC, x LIMIT 5",
    "SELECT 1 FROM t WHERE n = 2999 LIMIT 1",
    "SELECT 1 FROM t WHERE n < 0 LIMIT 1",
    "SELECT count(DISTINCT tag), count(DISTINCT hash(word)), stddev_samp(n) FROM t",
    "SELECT min(upper(word)) FROM (SELECT DISTINCT word FROM t) AS words WHERE upper(word) > 'A'",
    "SELECT count(*) FROM (SELECT * FROM t LIMIT 1700) AS head",
    "SELECT count(*) FROM (SELECT * FROM (SELECT * FROM t WHERE n > 2500) AS late LIMIT 400) AS head",
    "SELECT file, min(n), max(n) FROM t GROUP BY 1 ORDER BY 1",
    "SELECT sum(x::INTEGER), sum(-n // 7), sum(-n % 7), max(n / 2), sum((n > 9)::INT) FROM t",
    "SELECT min(h), max(h), sum(h % 10) FROM (SELECT hash(n) AS h FROM t) AS hashes WHERE h > 7",
    "SELECT max(k), count(*) FROM (SELECT unnest(string_split(word, '''')) AS k FROM t) AS parts",
    "SELECT sum(epoch_us(seen::TIMESTAMP)) FROM (SELECT make_timestamp(n - 9) AS seen FROM t) AS times",
    "SELECT arg_min(word, n), min(day) FROM (SELECT *, DATE '2026-01-01' + n::INT AS day FROM t WHERE word > '')",
    "SELECT sum(n) FROM (SELECT * EXCLUDE (n), length(word) AS n FROM t) AS changed",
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
    """Each engine, with the names of `t` (three files, gaps and a large mean) and `u` (repeated and missing keys)."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("queries")
    rows = pd.DataFrame({"n": range(ROWS), "x": 1e6 + rng.normal(size=ROWS) + np.arange(ROWS) / 500})
    rows = rows.assign(x=rows.x.mask(rows.n % 9 == 0), word=rng.choice(["a", "A", "é", "it's", None], ROWS))
    rows["tag"] = pd.Series(rng.integers(300, size=ROWS), dtype="Int64").mask(rows.n % 31 == 0)
    for part in range(3):
        rows[1000 * part :][:1000].to_parquet(folder / f"[{part}] 1%.parquet", index=False, row_group_size=300)
    files, keys = sorted(glob.escape(str(path)) for path in folder.iterdir()), [*range(100, 400), 150, None]
    with ExitStack() as stack:
        both = stack.enter_context(open_engine()), stack.enter_context(open_spark(Spark(master=CLUSTER), "UTC"))
        for engine in both:
            query = "SELECT n, x, word, tag, file_index AS file FROM read_parquet($files) AS f(n, x, word, tag)"
            engine.view(sql(query, files=files), "t")
            engine.view(f"SELECT * FROM {engine.register(pa.table({'key': keys, 'weight': range(len(keys))}))}", "u")
        yield both


@pytest.mark.parametrize("query", QUERIES)
def test_a_query_has_duckdbs_answer(query, engines):
    expected, found = (engine.rows(query) for engine in engines)
    assert found == [tuple(pytest.approx(x, rel=1e-9) if type(x) is float else x for x in row) for row in expected]
    assert [list(map(type, row)) for row in found] == [list(map(type, row)) for row in expected]


def test_quantiles_duplicates_and_ranks(engines):
    def answers(engine):
        by_n = engine.table(engine.ranked(sql("SELECT n::VARCHAR AS id, n FROM t"), "id", "nth", unique=True))
        by_tag = engine.table(engine.ranked(sql("SELECT tag, n FROM t WHERE tag > 7"), "tag", "nth"))
        return (
            engine.quantiles("SELECT x FROM t", [0, 0.33, 1], interpolate=True),
            engine.quantiles("SELECT x FROM t WHERE n < 0", [0.5]),
            engine.count_duplicates("SELECT hash(tag) FROM t"),
            [engine.rows(f"SELECT n, nth FROM {name} ORDER BY n") for name in (by_n, by_tag)],
        )

    assert answers(engines[1]) == answers(engines[0])


def test_large_and_many_blocks_are_each_seen_once(engines, monkeypatch):
    monkeypatch.setattr(spark_blocks, "MAX_SUMMARIES", 2)
    units = sql("SELECT n, n::BIGINT AS key FROM t")
    events = sql("SELECT n, (CASE WHEN n % 7 < 4 THEN n END)::BIGINT AS key FROM t")
    blocks = engines[1].blocks(units, "key", 5, lambda rows: {"n": np.repeat(rows["n"].to_numpy(), 500)})

    def count_own(block, rows):
        return {"events": int(np.isin(rows["n"].to_numpy(), block["n"]).sum())}, 0

    joined, rows = blocks.join(events, "key", ["n"], count_own, len)
    totals = joined.extend(lambda block: {"n": block["n"] + 1}).reduce(lambda b: [int(b["n"].sum()), b["events"]])
    assert (rows, totals) == (ROWS, [500 * sum(range(ROWS + 1)), sum(n % 7 < 4 for n in range(ROWS))])
