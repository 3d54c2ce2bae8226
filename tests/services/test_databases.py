"""What holds for every database. PostgreSQL and MariaDB are real, and PostgreSQL also stands in for Redshift."""

import json
import re
import socket
from dataclasses import replace
from pathlib import Path
from uuid import uuid4

import pandas as pd
import pyarrow.parquet as pq
import pytest
from sqlglot import exp

import liftsift
import servers
from exports import analyze_shop
from liftsift import InputError, LiftsiftError
from liftsift.cache import Cache
from liftsift.spec import Source
from liftsift.tasks.ingest.connectors import retrying
from liftsift.tasks.ingest.connectors.databases import DRIVERS, fetch
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.timeline import to_microseconds
from network import frayed_wire
from servers import PASSWORD
from support import check, command, differences, snapshot, table_spec, write_spec
from warehouses import (
    LOG,
    NEEDED,
    UNITS,
    assert_cache_changes_nothing,
    expected,
    in_parquet,
    readout,
    rows_read,
    spec_of,
)

pytestmark = pytest.mark.services

AT = {"database": "${WAREHOUSE}"}
ODD_NAME = """a "b" 'c' {0} %s); DROP TABLE people; --"""
# Whole numbers, text, times and the end of a CREATE TABLE.
TYPES = {
    "postgres": ("BIGINT", "TEXT", "TIMESTAMP", ""),
    "mysql": ("BIGINT", "TEXT", "DATETIME", ""),
    "clickhouse": ("Int64", "LowCardinality(String)", "Nullable(DateTime('UTC'))", "ENGINE = Memory"),
    "snowflake": ("NUMBER(38, 0)", "VARCHAR", "TIMESTAMP_NTZ", ""),
    "bigquery": ("INT64", "STRING", "DATETIME", ""),
}
OVER_A_WIRE = ("postgres", "redshift", "mariadb", "clickhouse")
EVERY = (*OVER_A_WIRE, "snowflake", "bigquery")


def literal(value):
    return "NULL" if pd.isna(value) else repr(str(value) if isinstance(value, pd.Timestamp) else value)


def create(server, name, rows, *types):
    names = [
        each if each.isalpha() and each != "at" else exp.to_identifier(each, quoted=True).sql(server.dialect)
        for each in rows
    ]
    columns = ", ".join(f"{column} {kind}" for column, kind in zip(names, types, strict=True))
    server.run(f"CREATE TABLE {name} ({columns}) {TYPES[server.dialect][-1]}")
    values = ", ".join(f"({', '.join(map(literal, row))})" for row in rows.itertuples(index=False))
    server.run(f"INSERT INTO {name} VALUES {values}")


def stocked(server):
    whole, text, time, _ = TYPES[server.dialect]
    create(server, "people", UNITS, whole, text, text)
    create(server, "orders", LOG, whole, time, "DECIMAL(12, 2)", text)
    odd = UNITS.head(40).assign(arm=[0, 1] * 20, plan=range(40)).rename(columns={"plan": ODD_NAME})
    create(server, "odd", odd, whole, "DECIMAL(3, 2)", whole)
    return server


def _fixture(start):
    @pytest.fixture(scope="module")
    def started():
        with start() as server:
            yield stocked(server)

    return started


postgres, mariadb, clickhouse = _fixture(servers.postgres), _fixture(servers.mariadb), _fixture(servers.clickhouse)
snowflake, bigquery = _fixture(servers.snowflake), _fixture(servers.bigquery)


@pytest.fixture
def redshift(postgres):
    postgres.run("""CREATE OR REPLACE FUNCTION strtol(text, int) RETURNS bigint
                    AS $$ SELECT ('x' || $1)::bit(60)::bigint $$ LANGUAGE sql""")
    return replace(postgres, template=postgres.template.replace("postgresql", "redshift"))


@pytest.fixture
def server(request, monkeypatch):
    server = request.getfixturevalue(request.param)
    monkeypatch.setenv("WAREHOUSE", server.address())
    monkeypatch.setattr(retrying, "DELAYS_SECONDS", (0, 0))
    return server


def on(*names):
    return pytest.mark.parametrize("server", names, indirect=True)


def fetched(folder, partition_filter=None, columns=None, cache=None, **source):
    extract = fetch(Source(**AT, **source), "it", folder / "rows.parquet", partition_filter, columns, cache or Cache())
    return pq.read_table(extract.path).rename_columns([name.lower() for name in extract.names]), extract


def march(column):
    since, until, future = (
        to_microseconds(pd.Timestamp(day, tz="UTC")) for day in ("2026-03-01", "2026-03-15", "2026-08-01")
    )
    return PartitionFilter(Span(since, until, future), column)


@on(*EVERY)
def test_results_are_those_of_parquet_and_rows_outside_the_span_stay_behind(server):
    results = readout({**AT, "table": "orders"}, {**AT, "query": "SELECT * FROM people; -- all"})
    assert not differences(expected(), results)
    assert rows_read(results) == NEEDED < len(LOG) - 700


@on("postgres")
@pytest.mark.parametrize("name", ["revision", "last_changed_at", "edited", "last_changed"])
def test_the_column_that_orders_a_rows_versions_is_fetched_for_the_checks(server, name):
    units = pd.DataFrame({"id": range(400), "arm": ["a", "b"] * 200, "seen": pd.Timestamp("2026-03-01")})
    at = pd.Timestamp("2026-03-02") + pd.to_timedelta(units.id * 20, "min")
    orders = pd.DataFrame({"id": units.id, "order_id": 7000 + units.id, "at": at, "amount": 20 + units.id % 7})
    seconds = (at - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
    numbers = {"revision": (1, 2), "last_changed": (seconds, seconds + 3 * 3600)}
    first, second = numbers.get(name, (at, at + pd.Timedelta(hours=3)))
    amended = orders.assign(amount=orders.amount - 5, **{name: second}).query("id % 4 == 1")
    rows = pd.concat([orders.assign(**{name: first}), amended])
    create(server, name, rows, "INT", "INT", "TIMESTAMP", "INT", "INT" if name in numbers else "TIMESTAMP")
    results = analyze_shop({"units": units}, log={**AT, "table": name})
    assert results["decisions"][0]["withheld"]
    assert f"updated_at: {name}" in check(results, "duplicate_events")["message"]


@on(*EVERY)
def test_only_the_columns_asked_for_are_fetched(server, tmp_path):
    rows, extract = fetched(tmp_path, march("At"), ["ID", "At", "absent"], table="orders")
    assert rows.column_names == ["id", "at"]
    assert (extract.beyond, len(extract.header)) == ({"before", "after"}, 4)


@on("postgres", "mariadb", "clickhouse")
@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_counts_since_1970_are_narrowed_too(server, scale, tmp_path):
    days = ["1970-01-01", "1999-01-01", "2026-02-27", "2026-02-28", "2026-03-15", "2026-09-01"]
    counts = [int(pd.Timestamp(day).timestamp()) * scale for day in days]
    query = " UNION ALL ".join(f"SELECT {count} AS t" for count in counts)
    rows, extract = fetched(tmp_path, march("t"), query=query)
    assert (sorted(rows["t"].to_pylist()), extract.beyond) == (counts[:2] + counts[3:], {"before"})


@on(*EVERY)
def test_decimal_variants_match_whole_numbers_and_an_odd_name_stays_a_name(server):
    spec = table_spec({"y": {"column": ODD_NAME}}, {**AT, "table": "odd"}, control=0)
    effect = liftsift.analyze(spec).to_dict()["effects"][0]
    assert (effect["variant"], effect["mean_control"], effect["mean_treatment"]) == ("1", 19, 20)


@on(*EVERY)
@pytest.mark.parametrize("mark", ["", '"', "`", '\\"', "\\`"])
def test_a_tables_name_cannot_become_sql(server, mark, tmp_path):
    with pytest.raises(InputError):
        fetched(tmp_path, table=f"people{mark} AS source -- ")
    assert len(fetched(tmp_path, table="people")[0]) == len(UNITS)


@on("postgres", "mariadb")
def test_a_missing_column_is_reported_with_all_of_the_tables(server):
    with pytest.raises(InputError, match='Did you mean "plan"'):
        liftsift.analyze(table_spec({"y": {"column": "plam"}}, {**AT, "table": "people"}))


@on("postgres", "mariadb")
def test_a_log_with_nothing_in_the_span_is_judged_as_in_parquet(server):
    late = {"start": "2026-07-01", "end": "2026-07-14", "pre_period": "1d", "look_back": "2d"}
    results = readout(
        {**AT, "query": "SELECT * FROM orders WHERE orders.at BETWEEN '2026-01-01' AND '2026-04-01'"}, **late
    )
    assert not differences(in_parquet(LOG[LOG["at"].between("2026-01-01", "2026-04-01")], **late), results)


@on("postgres", "redshift", "mariadb")
def test_a_function_cannot_write(server, tmp_path):
    server.run("CREATE SEQUENCE IF NOT EXISTS counter")
    call = "nextval('counter')" if server.dialect == "postgres" else "nextval(counter)"
    with pytest.raises(InputError, match=r"(?i)read.only"):
        fetched(tmp_path, query=f"SELECT {call} AS n")


@on(*OVER_A_WIRE)
def test_a_lost_connection_is_tried_again_and_then_publishes_nothing(server, monkeypatch, here):
    log = {
        **AT,
        "query": "SELECT o.*, md5(concat(o.id, o.amount, p.id)) AS uuid FROM orders o, people p WHERE p.id < 20",
    }
    if server.dialect == "clickhouse":
        log["query"] = "SELECT *, toString(generateUUIDv4()) AS uuid FROM orders, numbers(20) AS n"
    write_spec(here / "s.yaml", spec_of(log, {**AT, "table": "people"}))
    with frayed_wire(server.port, after=900_000, times=2) as wire:
        monkeypatch.setenv("WAREHOUSE", server.address(wire.port))
        assert (len(fetched(here, query=log["query"])[0]), wire.cuts) == (20 * len(LOG), 2)
    with frayed_wire(server.port, after=900_000, times=99) as wire:
        monkeypatch.setenv("WAREHOUSE", server.address(wire.port))
        result = command("run s.yaml --direct")
    assert (result.exit_code, wire.cuts) == (1, 3)
    assert "could not all be fetched" in result.stderr
    assert PASSWORD not in result.output
    assert not list(here.glob("readouts/*/*/results.json"))


@on(*OVER_A_WIRE)
def test_a_wrong_password_is_reported_but_not_shown(server, monkeypatch, here):
    write_spec(here / "s.yaml", table_spec({"y": {"column": "id"}}, {**AT, "table": "people"}))
    monkeypatch.setenv("WAREHOUSE", server.address(password=f"{PASSWORD}8"))
    result = command("run s.yaml --direct")
    assert result.exit_code == 2
    assert any(words in result.stderr.lower() for words in ("authentication failed", "access denied"))
    assert PASSWORD not in result.output
    assert not any(PASSWORD.encode() in (content or b"") for content in snapshot(here).values())
    assert not list(here.glob("readouts/*/*/results.json"))


UUID = "f81d4fae-7dec-11d0-a765-00a0c91e6bf6"
NOON = pd.Timestamp("2026-03-01 12:00", tz="UTC")


def values_of(folder, **source):
    return list(fetched(folder, **source)[0].to_pylist()[0].values())


@on("postgres")
def test_postgresqls_types(server, tmp_path):
    server.run("CREATE DOMAIN price AS money; CREATE TYPE pair AS (key text, value int)")
    cases = {
        "1234.56::money": 1234.56,
        "12.5::price": 12.5,
        "9007199254740993::numeric(20, 2)": 2**53 + 1,
        "1e30::numeric + 1": 10**30 + 1,
        "1e40::numeric + 1": str(10**40 + 1),
        "1 / 3::numeric": 1 / 3,
        "'NaN'::numeric": None,
        "'infinity'::date": pd.Timestamp("2199-12-30").date(),
        "'-infinity'::timestamp": pd.Timestamp("1900-01-03"),
        "'2026-03-01 21:00'::timestamptz": NOON,
        f"'{UUID}'::uuid": UUID,
        """'{"a": 1}'::jsonb""": '{"a": 1}',
        """'"u1"'::jsonb""": "u1",
        "ARRAY[('a', 1)::pair]": '[{"key":"a","value":1}]',
        "'a'::char(5)": "a",
        "NULL": None,
    }
    query = f"SELECT {', '.join(f'{each} AS c{n}' for n, each in enumerate(cases))}"
    assert values_of(tmp_path, query=query) == list(cases.values())


@on("postgres", "redshift")
def test_infinite_times_are_false_ones_and_compare_as_they_should(server):
    endless = "SELECT id, at, amount FROM orders UNION ALL VALUES (1, 'infinity'::timestamp, 5), (2, '-infinity', 5)"
    ends = "SELECT *, CASE WHEN id < 300 THEN 'infinity'::date ELSE '-infinity' END AS ends FROM people"
    results = readout({**AT, "query": endless}, {**AT, "query": ends, "where": "ends > '2026-03-01'"})
    wanted = readout({**AT, "table": "orders"}, {**AT, "table": "people", "where": "id < 300"})
    assert not differences(wanted["effects"], results["effects"])


@on("mariadb")
def test_mysqls_types(server, tmp_path):
    cases = [
        ("DATE", "'0000-00-00'", None),
        ("DATETIME", "'2026-03-00 10:00:00'", None),
        ("TIMESTAMP", "'0000-00-00 00:00:00'", None),
        ("TIMESTAMP(3)", "'2026-03-01 21:00:00.25'", NOON + pd.Timedelta("250ms")),
        ("DATETIME", "'2026-03-01 12:00:00'", NOON.tz_localize(None)),
        ("BIGINT UNSIGNED", 2**64 - 1, 2**64 - 1),
        ("INT(6) ZEROFILL", 7, 7),
        ("DECIMAL(30, 12)", "0.000000000001", 1e-12),
        ("FLOAT", 1234567, 1234567),
        ("DOUBLE", 0.1 + 0.2, 0.1 + 0.2),
        ("BIT(1)", 1, 1),
        ("BOOLEAN", "TRUE", 1),
        ("ENUM('a', 'é')", "'é'", "é"),
        ("JSON", """'{"a": 1}'""", '{"a": 1}'),
        ("UUID", repr(UUID), UUID),
        ("BINARY(16)", f"0x{UUID.replace('-', '')}", UUID),
        ("VARBINARY(9)", "'abc'", "abc"),
        ("TIME", "'26:00:00'", "26:00:00"),
    ]
    kinds, written, wanted = zip(*cases, strict=True)
    server.run(f"CREATE TABLE kinds ({', '.join(f'c{n} {kind}' for n, kind in enumerate(kinds))})")
    server.run(f"INSERT INTO kinds VALUES ({', '.join(map(str, written))})")
    assert values_of(tmp_path, table="shop.kinds") == list(wanted)


@on("clickhouse")
def test_clickhouses_types(server, tmp_path):
    cases = {
        "toUInt64(18446744073709551615)": 2**64 - 1,
        "toDecimal256('12.50', 40)": 12.5,
        "toDateTime('2026-03-01 21:00:00', 'Asia/Tokyo')": NOON,
        "toDateTime64('2026-03-01 12:00:00.000000001', 9, 'UTC')": NOON,
        "toDate('2026-03-01')": NOON.date(),
        "CAST('b', 'Enum8(\\'a\\' = 1, \\'b\\' = 2)')": "b",
        f"toUUID('{UUID}')": UUID,
        "toFixedString('ab', 4)": "ab",
        "unhex('ff00ff')": "ff00ff",
        "map('a', toInt32(1))": '{"a":1}',
        "toLowCardinality(toNullable('x'))": "x",
        "true": True,
        "NULL": None,
    }
    query = f"SELECT {', '.join(f'{each} AS c{n}' for n, each in enumerate(cases))}"
    assert values_of(tmp_path, query=query) == list(cases.values())


@pytest.mark.parametrize(
    ("server", "nested"),
    [
        ("snowflake", "OBJECT_CONSTRUCT('a', 1)"),
        ("snowflake", """PARSE_JSON('{"a":1}')"""),
        ("bigquery", "STRUCT(1 AS a)"),
    ],
    indirect=["server"],
)
def test_nested_values_arrive_as_json(server, nested, tmp_path):
    assert values_of(tmp_path, query=f"SELECT {nested} AS c") == ['{"a":1}']


@on("postgres")
def test_an_address_may_be_a_list_of_keys(server, monkeypatch, tmp_path):
    monkeypatch.setenv(
        "WAREHOUSE", f"host=127.0.0.1 port={server.port} user=analyst password={PASSWORD} dbname=postgres"
    )
    assert len(fetched(tmp_path, table="people")[0]) == len(UNITS)


@pytest.fixture
def sent(server, monkeypatch):
    """The number of rows that each query of a table's own columns brought from the database."""
    driver, counts = DRIVERS[server.address().split(":")[0]], []
    real = driver.batches

    def batches(self, query):
        found = list(real(self, query))
        counts.extend(
            [sum(len(batch[0]) for batch in found)] if "liftsift_0" in query and "AS counted" not in query else []
        )
        yield from found

    monkeypatch.setattr(driver, "batches", batches)
    return counts


def change(server, table, setting, where):
    """Update rows, or with no `setting` delete them."""
    if server.dialect == "clickhouse":
        action = f"UPDATE {setting}" if setting else "DELETE"
        return server.run(f"ALTER TABLE {table} {action} WHERE {where} SETTINGS mutations_sync = 1")
    return server.run(f"{f'UPDATE {table} SET {setting}' if setting else f'DELETE FROM {table}'} WHERE {where}")


def copy_of_orders(server):
    whole, text, time, _ = TYPES[server.dialect]
    create(server, name := f"log_{uuid4().hex}", LOG, whole, time, "DECIMAL(12, 2)", text)
    return name


@on(*EVERY)
def test_only_the_days_that_changed_are_fetched_again(server, sent, tmp_path, caplog):
    table, days, one = (
        copy_of_orders(server),
        LOG["at"].dt.strftime("%F"),
        LOG[LOG["at"].dt.strftime("%F") == "2026-03-04"].iloc[0],
    )
    column = exp.to_identifier("at", quoted=True).sql(server.dialect)

    def refresh():
        sent.clear()
        cached, fresh = (
            fetched(tmp_path, march("at"), None, cache, table=table)[0] for cache in (Cache(tmp_path / "c"), None)
        )
        order = [(name, "ascending") for name in fresh.column_names]
        assert cached.sort_by(order).equals(fresh.sort_by(order))
        return sum(sent[:-1])

    assert refresh() == sent[-1]
    assert refresh() == 0
    for setting in ("amount = amount + 0.01", "remark = 'other'"):
        change(server, table, setting, f"{column} = '{one['at']}'")
        assert refresh() == (days == "2026-03-04").sum()
    change(server, table, None, f"{column} = '{one['at']}'")
    assert refresh() == (days == "2026-03-04").sum() - 1
    change(server, table, "id = 7", f"{column} IS NULL")
    assert refresh() == days.isna().sum()
    assert "without the cache" not in caplog.text


@on("postgres")
def test_a_folder_of_specs_fetches_each_row_once_and_then_one_day(server, sent, cache_folder):
    table, days = copy_of_orders(server), LOG["at"].dt.strftime("%F")
    UNITS.to_parquet("units.parquet")
    Path("specs").mkdir()
    for number in range(10):
        spec = spec_of({**AT, "table": table}, {"path": "../units.parquet"}, pre_period=f"{number + 1}d")
        own = {"events": "log", "aggregate": "count", "where": "remark = 'none'" if number % 2 else "amount > 20"}
        write_spec(Path(f"specs/{number}.yaml"), spec | {"metrics": {"y": own | {"estimator": "adjusted"}}})

    def run(day):
        """With so little memory, every readout runs in this process, where its rows are counted."""
        sent.clear()
        outcomes = json.loads(command(f"run specs --direct --json --as-of {day} --memory-limit 2GB").stdout)
        rows, published = sum(sent), liftsift.read_readout(outcomes[0]["run"]).to_dict()
        assert not differences(liftsift.analyze("specs/0.yaml", as_of=day).to_dict(), published | {"interactions": []})
        return rows, published["effects"]

    has_false_time = (~LOG["at"].between("2025", "2027")).sum()
    first, _ = run("2026-03-10")
    needed = days.between("2026-02-13", "2026-03-11").sum()
    assert needed <= first <= needed + 10 * has_false_time
    second, before = run("2026-03-11")
    assert (days == "2026-03-12").sum() <= second <= (days == "2026-03-12").sum() + has_false_time
    server.run(f"UPDATE {table} SET amount = 25 WHERE at >= '2026-03-02' AND at < '2026-03-03'")
    third, after = run("2026-03-11")
    assert (third, before != after) == ((days == "2026-03-02").sum(), True)


@on("postgres")
def test_settled_days_are_not_checked_again_unless_they_were_young_when_read(server, tmp_path):
    now = pd.Timestamp.now("UTC").floor("h")
    server.run(
        f"CREATE TABLE settling AS SELECT '{now}'::timestamptz - n * interval '1 day' AS t, 1 AS y "
        "FROM generate_series(0, 9) n"
    )
    span = Span(*(to_microseconds(now + pd.Timedelta(days=days)) for days in (-20, 1, 30)))

    def read(**keys):
        rows = fetched(tmp_path, PartitionFilter(span, "t"), None, Cache(tmp_path / "c"), table="settling", **keys)[0]
        return rows.sort_by([("t", "descending")])["y"].to_pylist()

    assert read(settled_after="3d") == [1] * 10
    server.run("UPDATE settling SET y = 2")
    seen = read(settled_after="3d")
    assert (seen[:4], seen[6:]) == ([2] * 4, [1] * 4)
    assert read() == [2] * 10


@on("postgres")
def test_a_database_that_refuses_checksums_is_read_without_the_cache(server, cache_folder, monkeypatch, caplog):
    monkeypatch.setattr(DRIVERS["postgresql"], "hash_sql", lambda *_: "no_such_function()")
    assert rows_read(assert_cache_changes_nothing({**AT, "table": "orders"})) == NEEDED
    assert "without the cache" in caplog.text


@on(*OVER_A_WIRE)
def test_a_server_that_never_answers_is_given_up(server, monkeypatch, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("WAREHOUSE", server.address(silent.getsockname()[1]))
        with pytest.raises(LiftsiftError, match=r"did not answer within 1 second.*`connect_timeout`"):
            fetched(tmp_path, table="people", connect_timeout="1s")


@on("postgres", "redshift", "mariadb")
def test_a_query_that_takes_too_long_is_given_up(server, tmp_path):
    sleep = "SLEEP(3)" if server.dialect == "mysql" else "pg_sleep(3)::text"
    with pytest.raises(LiftsiftError, match="`read_timeout`"):
        fetched(tmp_path, query=f"SELECT {sleep} AS nap", read_timeout="1s")


@on("clickhouse", "snowflake")
def test_a_result_that_ends_early_is_an_error(server, monkeypatch, tmp_path):
    driver = DRIVERS[server.dialect]
    real = driver.batches
    monkeypatch.setattr(driver, "batches", lambda self, query: ([c[:100] for c in b] for b in real(self, query)))
    with pytest.raises(LiftsiftError, match=f"only 100 of {len(UNITS)} rows"):
        fetched(tmp_path, table="people")


@on("snowflake")
def test_snowflake_signs_in_with_a_key_pair(server, monkeypatch, tmp_path):
    from cryptography.hazmat.primitives import serialization as keys
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, file = rsa.generate_private_key(65537, 2048), tmp_path / "key.p8"
    file.write_bytes(
        key.private_bytes(keys.Encoding.PEM, keys.PrivateFormat.PKCS8, keys.BestAvailableEncryption(b"0123"))
    )
    address = f"snowflake://analyst@fake/shop/main?host=127.0.0.1&port={server.port}&protocol=http"
    address += f"&authenticator=SNOWFLAKE_JWT&private_key_file={file}&private_key_file_pwd="
    monkeypatch.setenv("WAREHOUSE", address + "0123")
    assert len(values_of(tmp_path, query="SELECT 1 AS one")) == 1
    monkeypatch.setenv("WAREHOUSE", address + "123")
    with pytest.raises(InputError, match=r"(?i)password|decrypt"):
        fetched(tmp_path, table="people")


@on("clickhouse")
def test_clickhouse_is_not_allowed_to_break_off(server, tmp_path):
    server.run("SET max_rows_to_read = 100000, read_overflow_mode = 'break'")
    try:
        with pytest.raises(InputError, match="max_rows_to_read"):
            fetched(tmp_path, query="SELECT number FROM numbers(200000)")
    finally:
        server.run("SET max_rows_to_read = 0, read_overflow_mode = 'throw'")


@on("clickhouse")
def test_an_error_among_clickhouses_rows_keeps_its_text(server, tmp_path):
    with pytest.raises(InputError, match="a bad row"):
        fetched(tmp_path, query="SELECT throwIf(number = 150000, 'a bad row') AS n FROM numbers(200000)")


@on("redshift")
def test_redshift_is_asked_for_no_more_rows_than_one_node_allows(server, monkeypatch, tmp_path):
    import psycopg

    real = psycopg.Connection.execute

    def execute(self, query, *more):
        assert all(int(rows) <= 1000 for rows in re.findall(r"FETCH FORWARD (\d+)", query))
        return real(self, query, *more)

    monkeypatch.setattr(psycopg.Connection, "execute", execute)
    assert len(fetched(tmp_path, table="orders")[0]) == len(LOG) > 1000


@on("bigquery")
def test_a_wildcard_table_is_read_only_around_the_span(server, tmp_path):
    suffixes = ["20250101", "20260305", "intraday_20260305", "20260701", "europe"]
    server.run("CREATE TABLE `events_*` (_TABLE_SUFFIX STRING, t STRING)")
    server.run(f"INSERT INTO `events_*` VALUES {', '.join(f'({each!r}, {each!r})' for each in suffixes)}")
    assert fetched(tmp_path, march("t"), ["t"], table="events_*")[0]["t"].to_pylist() == ["20260305", "europe"]
