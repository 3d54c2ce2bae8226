"""A filter reads every time in the source's zone, however the column is stored."""

import numpy as np
import pandas as pd
import pytest

from exports import analyze_shop, assert_revenue, shop

ZONE = "Asia/Tokyo"
UNITS, LOG = shop()
LOG = LOG.assign(due=LOG["at"] + pd.to_timedelta(np.resize([-1, 1], len(LOG)), "h"))
LIMIT = LOG["due"].median().floor("h")


def in_zone(times, zone):
    return times.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)


@pytest.mark.parametrize("zone", ["UTC", ZONE])
@pytest.mark.parametrize("stored", ["datetime64[us]", "datetime64[ns]", "str"])
def test_a_second_time_column_is_compared_with_the_events_time_and_with_a_literal(zone, stored):
    written = LOG.assign(at=in_zone(LOG["at"], zone), due=in_zone(LOG["due"], zone).astype(stored))
    where = {"where": f"\"at\" > due OR due < '{LIMIT}'"}
    document = analyze_shop({"units": UNITS, "log": written}, where, log={"timezone": zone})
    assert_revenue(document, UNITS, LOG[(LOG["at"] > LOG["due"]) | (LOG["due"] < LIMIT)])


def test_dates_are_in_no_zone():
    log = LOG.assign(ordered=LOG["at"].dt.date, sent=(LOG["at"] + pd.to_timedelta(LOG.index % 4, "D")).dt.date)
    written = log.assign(at=in_zone(log["at"], ZONE))
    document = analyze_shop({"units": UNITS, "log": written}, {"where": "sent - ordered >= 2"}, log={"timezone": ZONE})
    assert_revenue(document, UNITS, log[log.index % 4 >= 2])


@pytest.mark.parametrize("where", ["kind = 'kept'", f"kind = 'kept' AND \"at\" >= '{LIMIT + pd.Timedelta('30min')}'"])
def test_dates_in_rows_that_are_left_out_do_not_make_dates_of_the_rest(where):
    snapshots = pd.concat([LOG.assign(at=LOG["at"].dt.normalize(), kind="snapshot")] * 12)
    log = pd.concat([LOG.assign(kind="kept"), snapshots], ignore_index=True)
    kept = LOG[LOG["at"] >= LIMIT + pd.Timedelta("30min")] if "AND" in where else LOG
    assert_revenue(analyze_shop({"units": UNITS, "log": log}, log={"where": where}), UNITS, kept)


def test_times_in_rows_that_are_left_out_do_not_make_times_of_dates():
    dated = LOG.assign(at=LOG["at"].dt.normalize(), kind="store")
    log = pd.concat([LOG.assign(kind="web"), dated], ignore_index=True)
    mixed, alone = (analyze_shop({"units": UNITS, "log": own}, log={"where": "kind = 'store'"}) for own in (log, dated))
    assert mixed["effects"] == alone["effects"]
    assert mixed["checks"] == alone["checks"]
