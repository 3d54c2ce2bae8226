"""Rows that do not count have no say in how the others are read."""

import numpy as np
import pandas as pd
import pytest

from exports import analyze_shop, assert_revenue, shop
from liftsift import InputError
from support import analyze_table, unit_table

UNITS, LOG = shop()
LOG = LOG.assign(kind="order", amount=np.random.default_rng(0).integers(500, 3000, len(LOG)))
WRITTEN = LOG.assign(amount=LOG.amount.map("{:,}".format))
ORDERS = {"where": "kind = 'order'"}


def with_others(log, count, **columns):
    return {
        "units": UNITS,
        "log": pd.concat([log.sample(count, replace=True, random_state=0).assign(kind="other", **columns), log]),
    }


@pytest.mark.parametrize(("count", "amount"), [(1, "3,5"), (400, "3,5"), (3000, "75%"), (3000, "$3")])
def test_they_do_not_decide_the_notation(count, amount):
    assert_revenue(analyze_shop(with_others(WRITTEN, count, amount=amount), log=ORDERS), UNITS, LOG)


def test_one_decimal_comma_that_counts_does_not_make_decimals_of_thousands():
    with pytest.raises(InputError, match="clear decimal mark"):
        analyze_shop(with_others(WRITTEN, 1, amount="3,5"))


def test_they_settle_a_decimal_mark_that_the_others_leave_unclear():
    large = LOG.assign(amount=LOG.amount + 1000)
    data = with_others(large.assign(amount=large.amount.map("{:,}".format)), 400, amount="3.5")
    assert_revenue(analyze_shop(data, log=ORDERS), UNITS, large)


def test_a_guessed_decimal_point_that_they_contradict_is_refused():
    data = with_others(LOG.assign(amount=(1 + LOG.amount / 1000).map("{:.3f}".format)), 400, amount="1.234,56")
    with pytest.raises(InputError, match="clear decimal mark"):
        analyze_shop(data, log=ORDERS)


def test_their_plain_decimals_settle_the_decimal_point():
    log = LOG.assign(amount=np.resize([12, 1.23], len(LOG)))
    data = with_others(log.assign(amount=np.resize(["12", "1.230"], len(LOG))), 400, amount="3.5")
    assert_revenue(analyze_shop(data, log=ORDERS), UNITS, log)


def test_they_do_not_make_a_filter_compare_numbers_as_text():
    data = with_others(LOG.assign(price="10", cost="9"), 50, price="$3", cost="$2")
    assert_revenue(analyze_shop(data, {"where": "price > cost"}, log=ORDERS), UNITS, LOG)


def test_a_second_time_column_keeps_its_zone_though_all_of_it_is_long_ago():
    log = LOG.assign(joined=pd.to_datetime(np.resize(["2020-01-01 08:00", "2020-01-01 10:00"], len(LOG))))
    written = log.assign(at=log["at"] + pd.Timedelta("9h"))
    metric = {"where": "joined < '2020-01-01 00:00'"}
    document = analyze_shop({"units": UNITS, "log": written}, metric, log={"timezone": "Asia/Tokyo"})
    assert_revenue(document, UNITS, log[::2])


def test_they_do_not_decide_the_format_of_times():
    data = with_others(LOG.assign(at=LOG["at"].astype(str)), 5000, at="1772400000")
    assert_revenue(analyze_shop(data, log=ORDERS), UNITS, LOG)


def test_they_settle_an_order_of_day_and_month_that_the_others_leave_unclear():
    early = LOG[LOG["at"] < "2026-03-12"]
    data = with_others(early.assign(at=early["at"].dt.strftime("%d/%m/%Y %H:%M:%S")), 1, at="25/03/2026 10:00:00")
    assert_revenue(analyze_shop(data, log=ORDERS), UNITS, early)


def test_old_dates_do_not_make_dates_of_the_experiments_times():
    assert_revenue(analyze_shop(with_others(LOG, 20_000, at=pd.Timestamp("2025-05-01"))), UNITS, LOG)


def test_another_experiments_rows_do_not_make_categories_of_numbers():
    own = unit_table().assign(test="ours", age=lambda rows: (20 + rows.index % 40).astype(str))
    both = pd.concat([own, own[:2].assign(test="theirs", age=["adult", "3.10"])], ignore_index=True)
    metrics, units = {"y": {"column": "y", "covariates": ["age"]}}, {"where": "test = 'ours'"}
    alone, shared = (analyze_table(rows, metrics, units, segments=["age"]) for rows in (own, both))
    assert (alone["effects"], alone["subgroups"]) == (shared["effects"], shared["subgroups"])
