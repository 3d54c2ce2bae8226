"""Sources in a real PostgreSQL, which these tests start on loopback."""

import uuid

import pandas as pd
import pytest

import liftsift
import servers
from liftsift import InputError, LiftsiftError
from liftsift.tasks.ingest.connectors import retrying
from network import frayed_wire
from servers import PASSWORD
from shoppers import shoppers, shoppers_spec
from support import analyze_table, command, differences, snapshot, table_spec, unit_table, write_spec

pytestmark = pytest.mark.services

UNITS = unit_table(20_000).assign(id=lambda rows: [str(uuid.UUID(int=n)) for n in rows.index])
SHOP = shoppers(1500)
METRICS = {"y": {"column": "y", "covariates": ["x"]}}


def address(port, password=PASSWORD):
    return f"postgresql://analyst:{password}@127.0.0.1:{port}/postgres"


def run(port, statement):
    from adbc_driver_postgresql import dbapi

    with dbapi.connect(address(port), autocommit=True) as connection, connection.cursor() as cursor:
        cursor.execute(statement)
        return cursor.fetchall() if statement.startswith("SELECT") else None


@pytest.fixture(scope="module")
def port():
    from adbc_driver_postgresql import dbapi

    with servers.postgres() as server:
        with dbapi.connect(server.address(), autocommit=True) as connection, connection.cursor() as cursor:
            for name, rows in {"loaded": UNITS, "people": SHOP["units"], "orders": SHOP["log"]}.items():
                cursor.adbc_ingest(name, rows)
        server.run("CREATE TYPE variant AS ENUM ('a', 'b')")
        server.run('CREATE TABLE "Units" AS SELECT id::uuid, arm::variant, x, y::numeric(12, 3) FROM loaded')
        yield server.port


@pytest.fixture(autouse=True)
def warehouse(port, monkeypatch):
    monkeypatch.setenv("WAREHOUSE", address(port))
    monkeypatch.setattr(retrying, "DELAYS_SECONDS", (0, 0))


def spec_of(**source):
    return table_spec(METRICS, {"database": "${WAREHOUSE}", "id": "id", **source})


def agrees(spec):
    return not differences(analyze_table(UNITS, METRICS, {"id": "id"}), liftsift.analyze(spec).to_dict())


@pytest.mark.parametrize("source", [{"table": "public.Units"}, {"query": 'SELECT * FROM "Units" -- all of it'}])
def test_uuids_enums_and_numerics_are_read_as_what_they_are(source):
    assert agrees(spec_of(**source))


def test_a_log_with_times_gives_the_results_of_the_same_rows_in_memory():
    spec, where = shoppers_spec(), {"database": "${WAREHOUSE}"}
    log = {**spec["events"]["log"], **where, "query": "SELECT id, at AT TIME ZONE 'UTC' AS at, amount FROM orders;"}
    stored = spec | {"units": {**spec["units"], **where, "table": "people"}, "events": {"log": log}}
    assert not differences(liftsift.analyze(spec, data=SHOP).to_dict(), liftsift.analyze(stored).to_dict())


def test_a_lost_connection_is_tried_again(port, monkeypatch):
    with frayed_wire(port, after=300_000, times=2) as wire:
        monkeypatch.setenv("WAREHOUSE", address(wire.port))
        assert agrees(spec_of(table="Units"))
    assert wire.cuts == 2


def test_a_connection_that_keeps_breaking_publishes_nothing(port, monkeypatch, here):
    write_spec(here / "s.yaml", spec_of(table="Units"))
    with frayed_wire(port, after=300_000, times=99) as wire:
        monkeypatch.setenv("WAREHOUSE", address(wire.port))
        result = command("run s.yaml --direct")
    assert (result.exit_code, wire.cuts) == (1, 3)
    assert "could not all be fetched" in result.stderr
    assert not list(here.glob("readouts/*/*/results.json"))


def test_a_server_that_ends_the_query_half_way_gives_no_readout():
    query = "SELECT * FROM loaded WHERE id NOT LIKE '%3000' OR pg_terminate_backend(pg_backend_pid())"
    with pytest.raises(LiftsiftError, match="could not all be fetched"):
        liftsift.analyze(spec_of(query=query))


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("SELECT * FROM unitz", 'relation "unitz" does not exist'),
        ("SELECT id, arm, x FROM loaded", 'no column "y"'),
        ("SELECT *, y FROM loaded", 'two columns are named "y"'),
        ("SELECT id, arm, x, 1 / (length(id) - 36) AS y FROM loaded", "division by zero"),
        ("SELECT * FROM loaded FOR UPDATE", "read-only"),
        ("SELECT * FROM loaded WHERE false", "no rows"),
    ],
)
def test_a_query_that_cannot_be_used_says_why(query, cause):
    with pytest.raises(InputError, match=cause):
        liftsift.analyze(spec_of(query=query))


def test_the_password_is_in_no_output(port, monkeypatch, here):
    write_spec(here / "s.yaml", spec_of(table="Units"))
    said = [command("run s.yaml --direct --json")]
    for wrong in (address(port, PASSWORD + "8"), address(port, PASSWORD + "%zz"), f"host:{PASSWORD}"):
        monkeypatch.setenv("WAREHOUSE", wrong)
        said.append(command("run s.yaml --direct"))
    assert [each.exit_code for each in said] == [0, 2, 2, 2]
    assert "authentication failed" in said[1].stderr
    assert not any(PASSWORD in each.output for each in said)
    assert not any(PASSWORD.encode() in (content or b"") for content in snapshot(here).values())


def test_changed_rows_are_not_taken_from_the_cache(port, here):
    run(port, "CREATE TABLE growing AS SELECT * FROM loaded")
    write_spec(here / "s.yaml", spec_of(table="growing"))
    for _ in range(2):
        command("run s.yaml --direct")
        run(port, "UPDATE growing SET y = y + 1 WHERE arm = 'b'")
    before, after = (pd.read_parquet(each).effect[0] for each in sorted(here.glob("readouts/s/*/effects.parquet")))
    assert after - before == pytest.approx(1)


def test_columns_that_swap_names_are_read_out_afresh(port, here):
    run(port, "CREATE TABLE swapped AS SELECT * FROM loaded")
    write_spec(here / "s.yaml", spec_of(table="swapped"))
    for _ in range(2):
        command("run s.yaml --direct")
        for old, new in ("xz", "yx", "zy"):
            run(port, f"ALTER TABLE swapped RENAME {old} TO {new}")
    means = [pd.read_parquet(each).mean_control[0] for each in sorted(here.glob("readouts/s/*/effects.parquet"))]
    # The first row's id is the all-zero UUID, which counts as missing.
    assert means == pytest.approx(UNITS[1:].query("arm == 'a'")[["y", "x"]].mean().tolist())
