"""What lies outside the time that a readout needs is not read, and changes nothing."""

import fsspec
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import liftsift
from liftsift import InputError
from liftsift.tasks.ingest.staging import stage_source
from shoppers import START, shoppers, shoppers_spec
from support import check, differences, effect

DATA = shoppers(500, days_before=60)
LOG = DATA["log"].assign(at=lambda rows: rows["at"] + pd.to_timedelta(rows.index * 7 % 86_400, unit="s"))
LOG = LOG.sort_values("at", ignore_index=True)
FAR = (LOG["at"] < START - pd.Timedelta(days=9)) | (LOG["at"] >= START + pd.Timedelta(days=9))


def read(log, source=None, **keys):
    """The needed time range is from 6 days before the start to 5 after."""
    spec, is_table = shoppers_spec(**{"pre_period": "4d", "end": "2026-03-05", **keys}), isinstance(log, pd.DataFrame)
    spec["events"]["log"] |= (source or {}) | ({} if is_table else {"path": str(log)})
    return liftsift.analyze(spec, data={"units": DATA["units"]} | ({"log": log} if is_table else {})).to_dict()


def agrees(found, expected):
    """Compare two readouts, apart from how their times were read."""
    return not differences(
        *(it | {"checks": [c for c in it["checks"] if c["name"] != "columns"]} for it in (expected, found))
    )


@pytest.fixture(scope="module")
def expected():
    return read(LOG)


def write_folders(folder, keys, suffix, rows=LOG, spoil=True):
    for key, own in rows.groupby(keys):
        (path := folder / key / f"part.{suffix}").parent.mkdir(parents=True)
        content = own.to_csv(index=False).encode() if suffix == "csv" else own.to_parquet(index=False)
        path.write_bytes(b'"\0 spoilt' if spoil and FAR[own.index].all() else content)
    return folder / "**" / f"*.{suffix}"


def test_older_and_later_events_change_nothing_unless_the_spec_looks_back_to_them(expected):
    assert agrees(read(LOG[~FAR]), expected)
    assert " rows in the period that the analysis needs" in check(expected, "columns")["message"]
    assert effect(read(LOG, look_back="60d"))["se"] != pytest.approx(effect(expected)["se"])
    with pytest.raises(InputError, match=r"look_back.*cannot be shorter"):
        read(LOG, look_back="3d")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "suffix"),
    [("date=%Y-%m-%d", "csv"), ("dt=%Y%m%d", "parquet"), ("year=%Y/month=%m/day=%d", "csv"), ("month=%Y-%m", "csv")],
)
def test_folders_of_other_days_are_not_opened(form, suffix, expected, tmp_path):
    assert agrees(read(write_folders(tmp_path, LOG["at"].dt.strftime(form), suffix)), expected)


@pytest.mark.parametrize("shift", [-20, 20], ids=["signed up earlier", "loaded later"])
def test_folders_that_are_not_named_for_the_events_days_are_all_read(shift, expected, tmp_path):
    keys = (LOG["at"] + pd.to_timedelta(shift * (LOG.id % 3 == 0), unit="D")).dt.strftime("date=%Y-%m-%d")
    assert agrees(read(write_folders(tmp_path, keys, "csv", spoil=False)), expected)


@pytest.mark.parametrize("edge", ["first", "last"])
def test_a_folder_that_is_named_for_one_day_of_its_month_is_read(edge, tmp_path):
    """The only other folder that is read has a day's rows, which do not show that it is for a month."""
    day = pd.Timedelta(days=1)
    if edge == "first":
        rows = LOG[LOG["at"] < START + day]
        keys = rows["at"].dt.strftime("month=%Y-%m-01")
    else:
        rows = LOG[LOG["at"] >= START - day]
        keys = (rows["at"] + pd.offsets.MonthEnd(0)).dt.strftime("month=%Y-%m-%d")
    assert agrees(read(write_folders(tmp_path, keys, "parquet", rows, spoil=False)), read(rows))


def with_spoilt_groups(rows, path):
    rows.to_parquet(path, index=False, row_group_size=100)
    footer, content = pq.read_metadata(path), bytearray(path.read_bytes())
    for group in np.flatnonzero(FAR.groupby(LOG.index // 100).all()):
        for column in map(footer.row_group(group).column, range(footer.num_columns)):
            start = column.dictionary_page_offset or column.data_page_offset
            content[start : start + column.total_compressed_size] = b"\xff" * column.total_compressed_size
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    "written",
    [
        lambda at: at,
        lambda at: at.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").dt.as_unit("ns"),
        lambda at: at.dt.as_unit("ms").astype("int64"),
        lambda at: at.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    ],
    ids=["local", "instants", "milliseconds", "text"],
)
def test_row_groups_of_other_days_are_not_read(written, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(stage_source, "MAX_COPIED_VALUES", 0)
    rows = LOG.assign(at=written(LOG["at"]))
    if rows["at"].dtype == "str":
        # A group of text that spans two months must be read.
        rows.loc[LOG["at"] < "2026-02-02", "at"] = "2026-02-01T00:00:00Z"
    assert agrees(read(with_spoilt_groups(rows, tmp_path / "log.parquet")), expected)


@pytest.mark.parametrize("url", [False, True])
def test_rows_with_no_time_are_counted_and_bad_ones_located_in_the_whole_file(url, tmp_path):
    row, path = int(np.flatnonzero(LOG["at"] >= START)[0]), tmp_path / "log.parquet"
    address = f"file://{path}" if url else path
    found = read(with_spoilt_groups(LOG.assign(at=LOG["at"].mask(LOG.index == row)), path) and address)
    assert check(found, "missing_ids")["count"] == 1
    LOG.assign(amount=LOG.amount.mask(LOG.index.isin([3, row]), np.inf)).to_parquet(path, row_group_size=100)
    with pytest.raises(InputError, match=f'1 value .* "inf" in row {row + 1:,}'):
        read(address)


def test_an_absurd_time_is_refused_not_skipped(tmp_path):
    LOG.assign(at=LOG["at"].mask(LOG.index == 3, pd.Timestamp("1026-03-02"))).to_parquet(
        tmp_path / "l.pq", row_group_size=100
    )
    with pytest.raises(InputError, match="1026-03-02"):
        read(tmp_path / "l.pq")


def test_expectations_cover_every_row(expected, tmp_path):
    rows = LOG.assign(amount=LOG.amount.mask(LOG.index == 0, -1))
    rule = {"type": "expect_column_values_to_be_between", "source": "log", "column": "amount", "min_value": 0}
    path = write_folders(tmp_path, LOG["at"].dt.strftime("month=%Y-%m"), "parquet", rows, spoil=False)
    found = read(path, expectations=[rule | {"severity": "warning"}])
    assert check(found, rule["type"])["count"] == 1
    assert not differences(expected["effects"], found["effects"])


def test_a_log_that_misses_the_experiment_is_described_whole():
    found = read(LOG.assign(at=LOG["at"] - pd.Timedelta(days=365)))
    assert "stops at 2025-03-14" in check(found, "freshness")["message"]


def test_a_quiet_spell_at_the_edge_of_the_time_range_is_not_taken_for_the_logs_beginning():
    quiet = LOG["at"].between(START - pd.Timedelta(days=7), START - pd.Timedelta(days=2))
    assert check(read(LOG[~quiet]), "time_range")["status"] == "pass"
    assert check(read(LOG[LOG["at"] > START - pd.Timedelta(days=2)]), "time_range")["status"] == "warn"


@pytest.mark.slow
def test_runs_that_share_downloads_fetch_each_version_of_a_file_once(expected, tmp_path, monkeypatch):
    store, fetched = type(fsspec.filesystem("file")), []
    real, pattern = store.get_file, write_folders(tmp_path, LOG["at"].dt.strftime("date=%Y-%m-%d"), "csv")
    monkeypatch.setattr(store, "get_file", lambda self, name, to: fetched.append(name) or real(self, name, to))
    with monkeypatch.context() as patch:
        patch.setenv("LIFTSIFT_DOWNLOADS", str(tmp_path / "downloads"))
        assert agrees(read(f"file://{pattern}"), expected)
        assert len(fetched) == 13
        with (tmp_path / "date=2026-03-02" / "part.csv").open("a") as file:
            file.write("1,2026-03-02 10:00:00,1000\n")
        assert effect(read(f"file://{pattern}"))["effect"] != effect(expected)["effect"]
        assert len(fetched) == 14
    read(f"file://{pattern}")
    assert len(fetched) == 27


def test_a_log_may_be_small_within_the_time_range_and_large_when_it_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(stage_source, "MAX_COPIED_VALUES", 30_000)
    LOG.assign(id=LOG.id + 1000).to_parquet(tmp_path / "log.parquet", row_group_size=100)
    assert check(read(tmp_path / "log.parquet"), "event_match")["status"] == "fail"


def test_skipped_rows_of_another_kind_do_not_hide_that_the_filtered_events_begin_late(tmp_path):
    log = LOG.assign(kind=np.where(LOG["at"] > START - pd.Timedelta(days=2), "order", "view"))
    log.to_parquet(tmp_path / "log.parquet", row_group_size=200)
    for source in (log, tmp_path / "log.parquet"):
        assert "begins at" in check(read(source, {"where": "kind = 'order'"}), "time_range")["message"]
