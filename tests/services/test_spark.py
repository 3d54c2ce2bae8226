"""What is particular to Spark. `test_engines.py` has the features that both engines share."""

import json
import os
import subprocess
import sys
from datetime import datetime
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import liftsift
from liftsift import InputError, LiftsiftError
from liftsift.engine import SparkEngine, open_engine, open_spark, sql
from liftsift.engine.spark import spark_blocks
from liftsift.errors import TransientError
from liftsift.flows import stages
from liftsift.spec.experiment import Spark
from network import free_port
from shoppers import shoppers, shoppers_spec
from spark_cluster import CLUSTER, CONFIG, CONNECT_PORT, LOOPBACK, ON_CLUSTER, in_parts, jobs_so_far, kill_an_executor
from support import check, differences, table_spec, unit_table, write_spec

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")]


@pytest.fixture
def returned(monkeypatch):
    """How many rows each query brought to the driver: as an answer, and as a sample."""
    sizes, rows, batches = {"answers": [], "samples": []}, SparkEngine.rows, SparkEngine.batches

    def answer(*arguments):
        sizes["answers"].append(len(found := rows(*arguments)))
        return found

    def sample(*arguments):
        sizes["samples"].append(sum(map(len, found := list(batches(*arguments)))))
        return found

    monkeypatch.setattr(SparkEngine, "rows", answer)
    monkeypatch.setattr(SparkEngine, "batches", sample)
    return sizes


def on_both(spec, engine=ON_CLUSTER, ours=None, data=None):
    """Spark's document, once it is seen to be DuckDB's."""
    expected, found = liftsift.analyze(spec, data=data).to_dict(), liftsift.analyze(spec | engine | (ours or {}))
    document = found.to_dict()
    checks = [each for each in document["checks"] if each["name"] != "samples"]
    assert not differences(expected, document | {"checks": checks})
    return document


def test_there_are_two_executor_processes(spark):
    def parent(_):
        import os
        import time
        from pathlib import Path

        time.sleep(1)
        return Path(f"/proc/{os.getppid()}/stat").read_text().split()[3]

    assert len({pid for _ in range(3) for pid in spark.sparkContext.range(6, numSlices=6).map(parent).collect()}) == 2


def test_only_summaries_and_declared_samples_leave_the_executors(spark, tmp_path, returned):
    data, spec = shoppers(3000), shoppers_spec(segments=["plan"])
    spec["units"]["path"] = in_parts(data["units"], tmp_path / "units")
    spec["events"]["log"]["path"] = in_parts(data["log"], tmp_path / "log")
    document = liftsift.analyze(spec | ON_CLUSTER).to_dict()
    assert 'at most 50,000 units for the variance models of "y"' in check(document, "samples")["message"]
    assert max(returned["answers"]) < 100
    assert not returned["samples"]


def test_clusters_in_a_catalog_table_over_spark_connect(spark, returned):
    rng = np.random.default_rng(0)
    school = rng.integers(400, size=4000)
    rows = unit_table(4000).assign(school=school, arm=np.where(school % 3, "b", "a"), noise=rng.gamma(2, size=4000))
    rows = rows.assign(at=pd.Timestamp("2026-03-01") + pd.to_timedelta(school % 2, unit="D"), x=rows.x.mask(school < 9))
    spark.createDataFrame(rows.astype({"at": str})).repartition(3).write.saveAsTable("pupils")
    metrics = {"y": {"column": "y", "covariates": ["x"], "variance": "noise", "estimator": "weighted"}}
    units = {"id": "id", "cluster": "school", "time": "at"}
    expectations = [
        {"type": "expect_column_values_to_match_regex", "column": "id", "regex": r"^u[[:digit:]]+$"},
        {"type": "expect_column_values_to_be_unique", "column": "id"},
        {"type": "expect_column_median_to_be_between", "column": "y", "min_value": 9},
    ]
    spec = table_spec(metrics, units, expectations=expectations, factors=["x"], allocation={"a": 1, "b": 2})
    remote = {"engine": "spark", "spark": {"remote": f"sc://127.0.0.1:{CONNECT_PORT}", "config": CONFIG}}
    table = {"units": spec["units"] | {"table": "default.pupils"}}
    document = on_both(spec, remote, table, data={"units": rows.astype({"at": str})})
    assert check(document, "samples")["message"].endswith("No unit rows were copied out of Spark.")
    assert max(returned["answers"]) < 100
    assert not returned["samples"]


def test_text_files_are_read_by_the_same_rules(spark, tmp_path):
    names = ["it's ${spark.master}", 'back\\slash "é"']
    rows = unit_table(300).assign(arm=names * 150, day="13.03.2026", tag=["x'y", "z", "Z"] * 100)
    rows.assign(y=[f"{y:.2f} €".replace(".", ",") for y in rows.y]).to_csv(tmp_path / "u 100%.csv", index=False)
    metrics = {"y": {"column": "y", "where": "tag IN ('x''y', 'z') AND round(x) / 2 < 0.75"}}
    document = on_both(
        table_spec(metrics, {"path": str(tmp_path / "u 100%.csv"), "time": "day"}) | {"control": names[0]}
    )
    assert [each["variant"] for each in document["variants"]] == names


def test_parquet_of_any_type_is_read_on_the_executors(spark, tmp_path):
    rows = unit_table(300).assign(n=range(300))
    odd = """uuid() AS device, md5(id)::UUID AS account, y::DECIMAL(9, 2) AS paid, {'x': x, 'tags': [id]} AS more,
             (TIMESTAMP '2026-03-01' + to_hours(n))::TIMESTAMP_NS AS seen, TIME '10:00' AS clock, n::UBIGINT AS big,
             to_json({'k': n % 2}) AS props, to_days(n) AS gap, id::BLOB AS raw, MAP {'a': n} AS pairs, n::VARIANT v"""
    duckdb.connect().from_df(rows).query("t", f"SELECT *, {odd} FROM t").write_parquet(str(tmp_path / "u.parquet"))
    metrics = {"paid": {"column": "paid", "covariates": ["more.x"], "where": "props.k = 1 AND big > 9"}}
    document = on_both(table_spec(metrics, {"path": str(tmp_path / "u.parquet"), "id": "account", "time": "seen"}))
    assert document["effects"][0]["n_control"] + document["effects"][0]["n_treatment"] >= 145


def test_spark_reads_the_usual_types_of_parquet_as_duckdb_does(spark, tmp_path):
    times = pa.array([datetime(1500, 1, 1, 3), datetime(2026, 3, 1, 2, 30), None])
    columns = {
        "local": times,
        "milliseconds": times.cast(pa.timestamp("ms")),
        "instant": times.cast(pa.timestamp("us", "Asia/Tokyo")),
        "day": times.cast(pa.date32()),
        "a b.c": pa.array([Decimal("1.10"), None, Decimal(3)]),
        "small": pa.array([1, -2, None], pa.int8()),
        "single": pa.array([0.1, float("nan"), None], pa.float32()),
        "category": pa.array(["é", None, "b"]).dictionary_encode(),
        "props": pa.array(['{"k": 1}', None, "[]"], pa.json_()),
        "nested": pa.array([{"tags": ["x"], "seen": datetime(2026, 3, 1)}, None, {"tags": [], "seen": None}]),
    }
    with open_engine("Europe/Berlin") as local, open_spark(Spark(master=CLUSTER), "Europe/Berlin") as cluster:
        for name, options in {"new": {}, "hive": {"use_deprecated_int96_timestamps": True}}.items():
            pq.write_table(pa.table(columns), path := tmp_path / f"{name}.parquet", **options)
            names = [f"f{n}" for n in range(len(columns))]
            query = f"SELECT {'::VARCHAR, '.join(names)}::VARCHAR FROM read_parquet($files) AS f({', '.join(names)})"
            query = sql(query, files=[str(path)])
            assert cluster.rows(query) == local.rows(query)


@pytest.mark.parametrize("are_alike", [True, False])
def test_daily_folders_of_parquet(are_alike, spark, tmp_path):
    data, spec = shoppers(300), shoppers_spec({"y": {"estimator": "plain"}}, pre_period=None)
    for number, (day, rows) in enumerate(data["log"].groupby(data["log"]["at"].dt.date)):
        (folder := tmp_path / f"date={day}").mkdir()
        rows = rows if are_alike or number % 2 else rows.assign(note="")
        rows.to_parquet(folder / "events.parquet", index=False, coerce_timestamps="us")
    spec["units"]["path"] = in_parts(data["units"], tmp_path / "units")
    spec["events"]["log"]["path"] = str(tmp_path / "date=*" / "*.parquet")
    expected, found = (liftsift.analyze(spec | engine).to_dict() for engine in ({}, ON_CLUSTER))
    assert not differences(expected["effects"], found["effects"])
    assert 0 < expected["inputs"][1]["files"] < number
    assert (found["inputs"][1] == expected["inputs"][1]) == are_alike


def test_a_forest_takes_its_declared_sample(spark, returned):
    rows = unit_table(3000).assign(y=lambda rows: rows.y + 3 * (rows.arm == "b") * (rows.x > 0))
    spec = table_spec({"y": {"column": "y", "forest": {"trees": 10, "max_units": 1000}}}, factors=["x"])
    document = liftsift.analyze(spec | ON_CLUSTER, data={"units": rows}).to_dict()
    assert returned["samples"] == [1000]
    assert (document["forests"][0]["units"], document["forests"][0]["all_units"]) == (1000, 3000)
    assert document["forests"][0]["effect"] == pytest.approx(1.5, abs=0.4)
    assert "at most 1,000 units for each forest" in check(document, "samples")["message"]


@pytest.mark.parametrize(
    ("name", "text", "where", "cause"),
    [
        ("u.csv", "arm,y\na,1\nb,2\nb,oops\n", None, 'column "y" has 1 value.*"oops"'),
        ("u.csv", "arm,y\na,1\nb,2,3\n", None, "Spark cannot read.*u.csv"),
        ("u.jsonl", '{"arm": "a", "y": 1}\n{"arm": "b", "y": 2}', "arm::INT > 0", "the filter .* fails"),
        ("u.xlsx", "", None, "Spark reads"),
    ],
)
def test_bad_input_is_refused(name, text, where, cause, spark, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        liftsift.analyze(table_spec({"y": {"column": "y", "where": where}}, {"path": tmp_path / name}) | ON_CLUSTER)


def before_stages(monkeypatch, **actions):
    """Call each action just before the stage of its name."""

    def runner(name, stage):
        return lambda *arguments, **options: (actions.get(name, bool)(), stage(*arguments, **options))[1]

    monkeypatch.setattr(stages, "run_directly", runner)


def shoppers_in(folder, metrics):
    data, spec = shoppers(500), shoppers_spec(metrics)
    spec["units"]["path"] = in_parts(data["units"], folder / "units")
    spec["events"]["log"]["path"] = in_parts(data["log"], folder / "log")
    return spec


def test_more_metrics_launch_no_more_jobs(spark, tmp_path):
    def count_jobs(metrics):
        (folder := tmp_path / str(metrics)).mkdir()
        sums = {f"m{n}": {"estimator": "adjusted", "where": f"amount > {n}"} for n in range(metrics)}
        before = jobs_so_far(spark)
        liftsift.analyze(shoppers_in(folder, sums) | ON_CLUSTER | {"compare_estimators": "primary"})
        return jobs_so_far(spark) - before

    assert 0 < count_jobs(30) <= count_jobs(5)


@pytest.mark.parametrize("name", ["u.csv", "u.parquet"])
def test_a_source_that_changes_before_it_is_read_again_stops_the_run(name, spark, tmp_path, monkeypatch):
    def write(last_digit):
        rows = unit_table(100).assign(y=[10 * (n % 7 + 1) + last_digit for n in range(100)])
        (rows.to_csv if name == "u.csv" else rows.to_parquet)(tmp_path / name, index=False)

    write(0)
    before_stages(monkeypatch, test=lambda: (write(1), spark.catalog.clearCache()))
    with pytest.raises(TransientError, match=f"{name}.* changed while"):
        liftsift.analyze(table_spec(units={"path": tmp_path / name}) | ON_CLUSTER)


@pytest.mark.parametrize(
    ("source", "setting"),
    [
        ({"path": "t", "format": "delta"}, "no reader for Delta.*spark.jars.packages"),
        ({"path": "t", "format": "iceberg"}, "no reader for Iceberg.*spark.jars.packages"),
        ({"catalog": "lake", "table": "db.t"}, "no catalog of that name.*spark.sql.catalog.NAME"),
    ],
)
def test_a_missing_reader_names_what_to_configure(source, setting, spark):
    with pytest.raises(InputError, match=setting):
        liftsift.analyze(table_spec(units=source) | ON_CLUSTER)


def test_executors_with_another_version_are_not_bad_input(spark, monkeypatch):
    monkeypatch.setattr(spark_blocks, "VERSION", "0.0.0")
    with pytest.raises(LiftsiftError, match="executors need liftsift") as raised:
        liftsift.analyze(table_spec() | ON_CLUSTER, data={"units": unit_table()})
    assert not isinstance(raised.value, InputError)


def test_the_users_session_is_left_as_it_was(spark):
    spark.range(3).createOrReplaceTempView("cohort")
    with pytest.raises(InputError, match="TABLE_OR_VIEW_NOT_FOUND"):
        liftsift.analyze(table_spec(units={"table": "nowhere"}, engine="spark"))
    liftsift.analyze(table_spec(engine="spark"), data={"units": unit_table()})
    assert type(spark).active().conf.get("spark.sql.variable.substitute") == "true"
    assert (spark.table("cohort").count(), spark.conf.get("spark.sql.variable.substitute")) == (3, "true")


def test_an_address_that_does_not_answer_is_an_error_without_its_token(monkeypatch):
    monkeypatch.setenv("TOKEN", "hush-hush")
    settings = {"remote": f"sc://127.0.0.1:{free_port()}/;token=${{TOKEN}}"}
    with pytest.raises(LiftsiftError, match="Spark cannot be reached") as raised:
        liftsift.analyze(table_spec(units={"table": "t"}, engine="spark", spark=settings))
    assert "hush" not in str(raised.value)


def test_the_command_starts_its_own_spark_inside_a_flow(here):
    unit_table().to_parquet("units.parquet")
    settings = {"master": "local[2]", "config": LOOPBACK}
    write_spec(here / "s.yaml", table_spec(units={"path": "units.parquet"}, engine="spark", spark=settings))
    line, environment = [sys.executable, "-m", "liftsift", "run", "s.yaml", "--json"], {"SPARK_LOCAL_IP": "127.0.0.1"}
    done = subprocess.run(line, env=os.environ | environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["effects"][0]["n_control"] == 200
    assert "FutureWarning" not in done.stderr


def test_a_lost_executor_changes_no_result(spark, tmp_path, monkeypatch):
    spec, killed = shoppers_in(tmp_path, {"y": {"estimator": "adjusted"}}), []
    expected = liftsift.analyze(spec).to_dict()

    def kill():
        killed.append(kill_an_executor(spark))

    before_stages(monkeypatch, validate=kill, posteriors=kill)
    found = liftsift.analyze(spec | ON_CLUSTER).to_dict()
    assert len(set(killed)) == 2
    assert not differences(expected, found | {"checks": [one for one in found["checks"] if one["name"] != "samples"]})
