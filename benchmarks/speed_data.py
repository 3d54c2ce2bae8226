"""Seeded generators of the large Parquet files that speed.py reads. A file that exists already is kept."""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROWS_A_GROUP = 125_000
ARMS, KINDS = pa.array(["a", "b"]), pa.array(["view", "cart", "order"])
START, DAY, DAYS = np.datetime64("2026-03-01", "us"), 86_400_000_000, 28


def _written(path: Path, parts: Callable[[], Iterator[dict]]) -> Path:
    if not path.exists():
        tables = map(pa.table, parts())
        first = next(tables)
        with pq.ParquetWriter(path.with_suffix(".part"), first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        path.with_suffix(".part").rename(path)
    return path


def _groups(rows: int) -> Iterator[tuple[np.random.Generator, np.ndarray]]:
    for start in range(0, rows, ROWS_A_GROUP):
        yield np.random.default_rng(start), np.arange(start, min(start + ROWS_A_GROUP, rows))


def wide(folder: Path, units: int, metrics: int) -> Path:
    """Metrics y0, y1, … and their earlier values x0, x1, …: in turn a duration, a count, a revenue and a flag."""

    def parts() -> Iterator[dict]:
        for rng, ids in _groups(units):
            treated, appetite = rng.integers(2, size=len(ids)), rng.gamma(2, 0.5, len(ids))
            columns = {"id": ids, "arm": ARMS.take(treated)}
            for index in range(metrics):
                for name, rate in (("y", appetite * (1 + 0.01 * treated * (index < 4))), ("x", appetite)):
                    draw = rng.exponential(rate)
                    kinds = (60 * draw, np.floor(3 * draw), (30 * np.maximum(draw - 1, 0)).round(2), 1.0 * (draw > 2))
                    columns[f"{name}{index}"] = kinds[index % 4]
            yield columns

    return _written(folder / f"wide-{units}-{metrics}.parquet", parts)


def _people(units: int, text: bool) -> tuple[dict, np.ndarray]:
    """Exposures in the first 14 of 28 days, and each unit's cumulative share of the events."""
    people = np.random.default_rng(0)
    ids, appetite = people.permutation(10 * units)[:units] + 10**9, people.gamma(0.7, size=units)
    entry = START + people.integers(DAYS // 2 * DAY, size=units)
    arms = people.integers(2, size=units)
    users = pa.array([hashlib.md5(b"%d" % each).hexdigest() for each in ids] if text else ids)
    exposures = {"user": users, "arm": ARMS.take(arms), "at": entry, "store": 2 * (ids % 1000) + arms}
    return exposures, np.cumsum(appetite) / appetite.sum()


def _events(rng: np.random.Generator, users: pa.Array, shares: np.ndarray, rows: np.ndarray, apart: float) -> dict:
    """Events numbered from 28 days before the start, so many microseconds `apart` on average."""
    kind = np.searchsorted([0.6, 0.8], rng.random(len(rows)))
    elapsed = (rows + rng.random(len(rows))) * apart - DAYS * DAY
    return {
        "user": users.take(np.searchsorted(shares[:-1], rng.random(len(rows)))),
        "at": START + elapsed.astype(np.int64),
        "kind": KINDS.take(kind),
        "amount": (kind == 2) * rng.lognormal(3, 1, len(rows)).round(2),
    }


def event_log(folder: Path, events: int, units: int, text: bool = False) -> tuple[Path, Path]:
    """The log is in order of time, and starts 28 days before the first exposure. `text` ids have 32 characters."""
    (exposures, shares), name = _people(units, text), f"{units}{'-text' * text}.parquet"

    def parts() -> Iterator[dict]:
        return (_events(rng, exposures["user"], shares, rows, 2 * DAYS * DAY / events) for rng, rows in _groups(events))

    return (
        _written(folder / f"exposures-{name}", lambda: iter([exposures])),
        _written(folder / f"events-{events}-{name}", parts),
    )


def scorecard_log(folder: Path, events: int, units: int, kinds: int) -> tuple[Path, Path]:
    """Write exposures, and a log of 56 days whose events are of many kinds, k0, k1, ….

    A few units and a few kinds have most of the events: each is the square of a uniform number, scaled.
    """
    people, names = np.random.default_rng(0), pa.array([f"k{kind}" for kind in range(kinds)])
    users = np.arange(units) * 7 + 10**9
    entry = START + people.integers(DAYS // 2 * DAY, size=units)
    exposures = {"user": users, "arm": ARMS.take(people.integers(2, size=units)), "at": entry}

    def parts() -> Iterator[dict]:
        for rng, rows in _groups(events):
            yield {
                "user": users.take((rng.random(len(rows)) ** 2 * units).astype(int)),
                "at": START + (rows * (2 * DAYS * DAY / events) - DAYS * DAY).astype(np.int64),
                "kind": names.take((rng.random(len(rows)) ** 2 * kinds).astype(int)),
                "amount": rng.exponential(30, len(rows)).round(2),
            }

    return (
        _written(folder / f"scorecard-exposures-{units}.parquet", lambda: iter([exposures])),
        _written(folder / f"scorecard-events-{events}-{units}-{kinds}.parquet", parts),
    )


def programme_exposures(folder: Path, units: int, experiments: int) -> Path:
    """Write one exposure log for `scorecard_log`'s users, each of whom is in every experiment, e0, e1, …."""

    def parts() -> Iterator[dict]:
        for number in range(experiments):
            rng = np.random.default_rng([1, number])
            yield {
                "experiment": pa.repeat(f"e{number}", units),
                "user": np.arange(units) * 7 + 10**9,
                "arm": ARMS.take(rng.integers(2, size=units)),
                "at": START + rng.integers(DAYS // 2 * DAY, size=units),
            }

    return _written(folder / f"programme-exposures-{units}-{experiments}.parquet", parts)


def daily_json(folder: Path, a_day: int, units: int, days: int) -> tuple[Path, Path]:
    """Write `daily_files` as gzipped JSON Lines. A file's number counts the days back from the last."""
    exposures, pattern = daily_files(folder, a_day, units, days)
    for file in pattern.parent.glob(pattern.name):
        if not (copy := file.with_suffix(".jsonl.gz")).exists():
            duckdb.execute(f"COPY (FROM '{file}') TO '{copy}' (FORMAT json, COMPRESSION gzip)")
    return exposures, pattern.parent


def daily_files(folder: Path, a_day: int, units: int, days: int) -> tuple[Path, Path]:
    """A file for each of so many days, up to the experiment's last. Their names say nothing of their times."""
    (exposures, shares), own = _people(units, False), folder / f"daily-{a_day}-{units}-{days}"
    own.mkdir(exist_ok=True)
    for back in range(days):
        rows = np.arange(a_day) + (2 * DAYS - 1 - back) * a_day
        made = partial(_events, np.random.default_rng(back), exposures["user"], shares, rows, DAY / a_day)
        _written(own / f"part-{back}.parquet", lambda made=made: iter([made()]))
    return _written(folder / f"exposures-{units}.parquet", lambda: iter([exposures])), own / "*.parquet"


def ga4_export(folder: Path, events: int, units: int) -> Path:
    """Of 28 days, with 7 or 8 parameters an event. One in 10 is an exposure to either test, one in 20 a purchase."""
    names = pa.array(["page_view", "scroll", "user_engagement", "experience_impression", "purchase"])
    users = pa.array([f"{n * 7919 % 10**8}.{n * 104729 % 10**10}" for n in range(units)])
    pages = pa.array([f"https://shop.example/products/{n}" for n in range(2000)])
    tests = pa.array([f"tool-{test}-{arm}" for test in ("checkout", "search") for arm in "ab"])
    keys = ["ga_session_id", "ga_session_number", "engagement_time_msec", "engaged_session_event"]
    keys = pa.array([*keys, "page_location", "page_referrer", "page_title", "exp_variant_string", "value"])

    def parts() -> Iterator[dict]:
        for rng, rows in _groups(events):
            who, kind = (
                rng.integers(units, size=len(rows)),
                np.searchsorted([0.4, 0.6, 0.85, 0.95], rng.random(len(rows))),
            )
            offsets = np.cumsum([0, *(7 + (kind > 2))])
            event = np.repeat(np.arange(len(rows)), np.diff(offsets))
            key = np.arange(len(event)) - offsets[event]
            key += (key == 7) & (kind[event] == 4)
            draw, amount = rng.integers(2000, size=len(key)), rng.lognormal(3, 1, len(key)).round(2)
            text = np.where(key == 7, len(pages) + 2 * (draw % 2) + (who[event] >> draw % 2) % 2, draw)
            slots = {
                "string_value": pa.concat_arrays([pages, tests]).take(pa.array(text, mask=(key < 4) | (key == 8))),
                "int_value": pa.array(draw, mask=(key >= 4) & ((key < 8) | (draw >= 200))),
                "float_value": pa.nulls(len(key), pa.float64()),
                "double_value": pa.array(amount, mask=(key < 8) | (draw < 200)),
            }
            params = {"key": keys.take(key), "value": _struct(slots)}
            yield {
                "event_timestamp": START.astype(np.int64)
                + ((rows + rng.random(len(rows))) * DAYS * DAY // events).astype(int),
                "event_name": names.take(kind),
                "event_params": pa.ListArray.from_arrays(offsets, _struct(params)),
                "user_pseudo_id": users.take(who),
                "device": _struct({"category": pa.array(["mobile", "desktop", "tablet"]).take(who % 3)}),
            }

    return _written(folder / f"ga4-{events}-{units}.parquet", parts)


def _struct(fields: dict) -> pa.StructArray:
    return pa.table(fields).to_struct_array().combine_chunks()


def binary_covariates(folder: Path, units: int, covariates: int) -> Path:
    """A spend that is mostly zero, and flags of which x0 to x9 change the effect."""
    shares = np.random.default_rng(0).integers(8, 128, size=(covariates, 1), dtype=np.uint8)

    def parts() -> Iterator[dict]:
        for rng, ids in _groups(units):
            flags = rng.integers(256, size=(covariates, len(ids)), dtype=np.uint8) < shares
            treated = rng.integers(2, size=len(ids))
            chance = 0.1 + 0.01 * flags[10:30].sum(axis=0) + 0.01 * treated * flags[:10].sum(axis=0)
            spend = (rng.random(len(ids)) < chance) * rng.lognormal(3, 1, len(ids)).round(2)
            yield {"arm": ARMS.take(treated), "spend": spend, **{f"x{index}": x for index, x in enumerate(flags)}}

    return _written(folder / f"binary-{units}-{covariates}.parquet", parts)
