import json
import os

import numpy as np
import pandas as pd
import pytest

import liftsift
from heterogeneous_units import people
from support import command, table_spec, unit_table, write_spec
from webhooks import experiment


def run(*flags):
    result = command("run shop.yaml --direct --json", *flags)
    return json.loads(result.stdout), "Reusing" in result.stderr and "Summarising" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("window", [{}, {"window": "3d"}])
@pytest.mark.parametrize("end", [None, "2026-03-25"])
def test_reuse_gives_what_computing_would_on_every_day(end, window, here):
    metrics = {"revenue": {"events": "orders", "aggregate": "sum", "column": "amount", **window}}
    experiment(here, [], end=end, schedule="0 6 * * *", metrics=metrics)
    reused = []
    for day in ("05", "05", "10", "12", "20", "21", "25"):
        document, cached = run("--as-of", f"2026-03-{day}")
        assert document == liftsift.analyze("shop.yaml", as_of=f"2026-03-{day}").to_dict()
        reused.append(cached)
    # With an `end`, futility and the days left change every day.
    assert reused == [False, True, False, *([False] * 4 if end else [not window, not window, True, True])]


@pytest.mark.slow
def test_a_changed_file_or_spec_or_a_damaged_run_is_not_reused(here):
    experiment(here, [])
    assert [run()[1], run()[1], run("--no-cache")[1]] == [False, True, False]
    orders, status = here / "orders.csv", (here / "orders.csv").stat()
    orders.write_text(orders.read_text().replace(",10.", ",19.", 1))
    os.utime(orders, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert not run()[1]
    experiment(here, [], fdr={"alpha": 0.1})
    document, cached = run()
    assert not cached
    stored = max(here.glob("readouts/shop/*/results.json"))
    stored.write_text(stored.read_text().replace('"n_control": 1000', '"n_control": 1001'))
    again, cached = run()
    assert (again["effects"], cached) == (document["effects"], False)


def test_forests_are_carried_over(here):
    people().to_parquet("units.parquet")
    metrics = {"y": {"column": "y", "forest": {"trees": 10, "export": True}}}
    write_spec(here / "shop.yaml", table_spec(metrics, {"path": "units.parquet"}, factors=["age"]))
    assert [run()[1], run()[1]] == [False, True]
    first, second = ({file.name for file in folder.iterdir()} for folder in here.glob("readouts/shop/*"))
    assert first == second > {"forests.json.gz", "unit_effects.parquet"}


@pytest.mark.slow
def test_changed_attributes_are_not_reused(here):
    table = unit_table()
    table[["id", "arm"]].to_csv("units.csv", index=False)
    attributes = {"facts": {"path": "facts.csv", "id": "id"}}
    write_spec(here / "shop.yaml", table_spec(None, {"path": "units.csv", "id": "id"}, attributes=attributes))
    for scale in (1, 2):
        table[["id"]].assign(y=table.y * scale).to_csv("facts.csv", index=False)
        assert [run()[1], run()[1]] == [False, True]


def test_windows_that_open_at_activation_go_on_closing(here):
    rng = np.random.default_rng(0)
    pd.DataFrame({"id": range(2000), "arm": ["a", "b"] * 1000, "at": "2026-03-02 09:00"}).to_csv("units.csv")
    times = pd.Timestamp("2026-03-02") + pd.to_timedelta(rng.uniform(0, 26, 12_000), "D")
    log = pd.DataFrame({"id": rng.integers(2000, size=12_000), "at": times, "kind": rng.choice([*"abbbb"], 12_000)})
    log[times.day_of_week < 5].to_csv("log.csv")
    spec = table_spec(
        {"y": {"events": "log", "aggregate": "count", "where": "kind = 'b'", "window": "6d"}},
        {"path": "units.csv", "id": "id", "time": "at"},
        events={"log": {"path": "log.csv", "id": "id", "time": "at"}},
        activation={"events": "log", "where": "kind = 'a'"},
    )
    write_spec(here / "shop.yaml", spec)
    friday, sunday = (run("--as-of", f"2026-03-{day}")[0] for day in (27, 29))
    assert (
        friday["effects"] != sunday["effects"] == liftsift.analyze("shop.yaml", as_of="2026-03-29").to_dict()["effects"]
    )
