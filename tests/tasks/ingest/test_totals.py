"""Totals must give what their units' own rows give."""

import io

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats.multitest import multipletests

import liftsift
from liftsift import InputError
from support import analyze_table, check, differences, effect, verdicts, with_z

BOUGHT, SPEND = {"bought": {"column": "bought"}}, {"spend": {"mean": "mean", "sd": "sd"}}
NUMBERS = ("n_control", "n_treatment", "mean_control", "mean_treatment", "effect", "se", "lift", "lift_se")


def people(size=6000, treated=lambda day: 0.5, arms="b"):
    rng = np.random.default_rng(0)
    day = rng.integers(14, size=size)
    arm = np.where(rng.random(size) < treated(day), rng.choice([*arms], size), "a")
    bought = rng.random(size) < 0.1 + 0.01 * day + 0.04 * (arm == "b")
    days = pd.Timestamp("2026-03-01") + pd.to_timedelta(day, "D")
    return pd.DataFrame({"arm": arm, "day": days, "bought": bought * 1, "spend": rng.gamma(2, 9, size) + 1e6})


def totalled(units, *by):
    measures = {"n": ("spend", "size"), "bought": ("bought", "sum"), "mean": ("spend", "mean"), "sd": ("spend", "std")}
    return units.groupby(["arm", *by], as_index=False).agg(**measures)


def readout(rows, metrics=BOUGHT, source=None, as_of=None, **keys):
    rows = pd.read_csv(io.StringIO(rows)) if isinstance(rows, str) else rows
    spec = {"totals": {"variant": "arm", "units": "n", **(source or {})}, "control": "a", "metrics": metrics, **keys}
    return liftsift.analyze(spec, data={"totals": rows}, as_of=as_of).to_dict()


def numbers(document, metric, variant=None):
    return [effect(document, metric, variant)[key] for key in NUMBERS]


RAMP = [
    {"start": "2026-03-01", "allocation": {"a": 9, "b": 1}},
    {"start": "2026-03-08", "allocation": {"a": 1, "b": 1}},
]
DESIGNS = {
    "even": (people(), {}),
    "three arms": (people(arms="bc"), {}),
    "an interim look": (people(), {"end": "2026-03-28", "as_of": "2026-03-10"}),
    "a later start": (people(), {"start": "2026-03-04", "entry_end": "2026-03-11"}),
    "a ramp": (people(treated=lambda day: np.where(day < 7, 0.1, 0.5)), {}),
    "a declared ramp": (people(treated=lambda day: np.where(day < 7, 0.1, 0.5)), {"phases": RAMP}),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_daily_counts_give_all_that_their_units_give(design):
    units, keys = DESIGNS[design]
    ours = readout(totalled(units, "day"), source={"time": "day"}, **keys)
    theirs = analyze_table(units, BOUGHT, {"time": "day"}, **keys)
    for table in ("effects", "trend", "variants", "decisions", "posteriors", "phases", "look"):
        assert not differences(ours[table], theirs[table], path=table)
    assert check(ours, "sample_ratio") == check(theirs, "sample_ratio")


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_means_far_from_zero_give_their_units_estimates(design):
    units, keys = DESIGNS[design]
    ours = readout(totalled(units, "day"), SPEND, {"time": "day"}, **keys)
    theirs = analyze_table(units, {"spend": {"column": "spend"}}, {"time": "day"}, **keys)
    assert numbers(ours, "spend", "b") == approx(numbers(theirs, "spend", "b"), rel=1e-7)


def test_a_mean_with_a_variance_is_welchs():
    row = effect(readout("arm,n,m,v\na,400,10,4\nb,500,10.3,5\n", {"y": {"mean": "m", "variance": "v"}}))
    welch = stats.ttest_ind_from_stats(10.3, 5**0.5, 500, 10, 2, 400, equal_var=False)
    assert (row["effect"] / row["se"], row["p_value"]) == approx(tuple(welch), rel=1e-2)


def test_a_row_with_no_value_leaves_the_metric_with_its_units():
    rows = totalled(units := people(), "day")
    rows.loc[rows.day > "2026-03-10", "bought"] = np.nan
    kept = analyze_table(units[units.day <= "2026-03-10"], BOUGHT)
    document = readout(rows, BOUGHT | SPEND)
    assert numbers(document, "bought") == approx(numbers(kept, "bought"))
    assert effect(document, "spend")["n_control"] == (units.arm == "a").sum()


def test_a_metric_may_have_its_own_units_and_rows():
    rows = "arm,n,step,of,k\na,900,pay,300,30\nb,950,pay,310,50\na,900,see,900,300\nb,950,see,950,310\n"
    metrics = {step: {"column": "k", "units": "of", "where": f"step = '{step}'"} for step in ("pay", "see")}
    document = readout(rows, metrics)
    assert numbers(document, "pay")[:4] == approx([300, 310, 0.1, 50 / 310])
    assert [each["units"] for each in document["variants"]] == [900, 950]
    assert check(document, "totals")["status"] == "pass"


def test_several_metrics_are_corrected_whatever_their_correlation():
    units = with_z(**{f"y{n}": z for n, z in enumerate([4, 2.45, 2.3, 0.1])})
    names = list(units)[1:]
    rows = units.groupby("arm").agg(["mean", "std"]).set_axis([f"{y} {k}" for y in names for k in "ms"], axis=1)
    document = readout(rows.assign(n=2000).reset_index(), {y: {"mean": f"{y} m", "sd": f"{y} s"} for y in names})
    p_values, found = zip(*((row["p_value"], row["significant"]) for row in document["effects"]), strict=True)
    assert list(found) == list(multipletests(p_values, method="fdr_by")[0]) == [True, False, False, False]
    assert (document["testing"]["method"], document["testing"]["correlation"][0][:2]) == ("by", [1, None])


def test_running_totals_are_noticed_and_read_once_declared():
    rows = totalled(people(), "day")
    running = rows.assign(**rows.groupby("arm")[["n", "bought"]].cumsum())
    doubted = readout(running, source={"time": "day"})
    assert "`cumulative: true`" in check(doubted, "totals")["message"]
    assert verdicts(doubted) == {"b": "inconclusive"}
    declared, daily = (readout(each, source={"time": "day", "cumulative": each is running}) for each in (running, rows))
    assert not differences(declared["trend"] + declared["effects"], daily["trend"] + daily["effects"], path="rows")
    assert verdicts(declared) == {"b": "ship"}


def test_grand_total_rows_are_left_out():
    document = readout(
        "arm,day,n,bought\na,2026-03-01,500,50\na,2026-03-02,400,30\na,Total,900,80\n"
        "b,2026-03-01,510,70\nb,2026-03-02,390,60\nb,Total,900,130\nTotal,,1800,210\n",
        source={"time": "day"},
    )
    assert numbers(document, "bought")[:4] == approx([900, 900, 80 / 900, 130 / 900])
    assert check(document, "totals")["count"] == 3


@pytest.mark.parametrize(
    ("rows", "metrics", "seen"),
    [
        ("a,500,50\na,400,30\na,900,80\nb,510,90\nb,390,60\nb,900,150\n", BOUGHT, "sum of the others"),
        ("a,503,50\na,503,50\nb,511,90\nb,497,95\n", BOUGHT, "earlier row is repeated"),
        ("a,900,10\nb,900,40\n", {"y": {"column": "conversion rate"}}, "named like a rate"),
        ("a,900,1\nb,900,2\n", {"y": {"mean": "bought", "sd": "se"}}, "named like a standard error"),
    ],
)
def test_what_may_count_units_wrongly_withholds_the_verdict(rows, metrics, seen):
    source = {"columns": {"conversion rate": "bought + 0", "se": "0.5"}}
    document = readout(f"arm,n,bought\n{rows}", metrics, source)
    assert seen in check(document, "totals")["message"]
    assert verdicts(document) == {"b": "inconclusive"}
    assert verdicts(readout(f"arm,n,bought\n{rows}", metrics, source, accept=["totals"])) == {"b": "ship"}


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("b,2026-03-02,100,101", 'in row 3, "bought" is 101, which is more than "n"'),
        ("b,2026-03-02,100,0.25", "not a whole number"),
        ("b,2026-03-02,-5,0", "negative"),
        ("b,2026-03-02,,4", '"n" is empty'),
        ("b,2026-03-01,100,7", "repeat those of an earlier row"),
    ],
)
def test_a_row_that_cannot_be_right_is_refused(row, problem):
    with pytest.raises(InputError, match=problem):
        readout(f"arm,day,n,bought\na,2026-03-01,100,5\nb,2026-03-01,100,6\n{row}\n", source={"time": "day"})


@pytest.mark.parametrize(
    "keys",
    [
        {"segments": ["day"]},
        {"pre_period": "7d"},
        {"metrics": {"y": {"column": "bought", "covariates": ["mean"]}}},
        {"metrics": {"y": {"column": "bought", "cap": "p99"}}},
    ],
)
def test_what_needs_unit_rows_says_so(keys):
    with pytest.raises(InputError, match="needs a row for each unit"):
        readout(totalled(people()), **keys)


def test_power_works_from_totals_and_aa_says_why_not():
    units, spec = people(), {"control": "a", "metrics": BOUGHT}
    of_totals, data = {**spec, "totals": {"variant": "arm", "units": "n"}}, {"totals": totalled(units)}
    ours = liftsift.power(of_totals, data=data, units_per_day=500).estimators
    theirs = liftsift.power({**spec, "units": {"variant": "arm"}}, data={"units": units}, units_per_day=500).estimators
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)
    with pytest.raises(InputError, match="needs a row for each"):
        liftsift.aa(of_totals, data=data)


def test_days_with_no_year_take_it_from_their_weekdays():
    rows = 'arm,day,n,bought\na,"Wed, Dec 31",500,50\na,"Thu, Jan 1",400,30\n'
    rows += 'b,"Wed, Dec 31",510,70\nb,"Thu, Jan 1",390,60\n'
    trend = readout(rows, source={"time": "day"}, as_of="2028-06-01")["trend"]
    assert [row["date"] for row in trend] == ["2025-12-31", "2026-01-01"]


def test_the_sample_ratio_mismatch_check_counts_units_and_not_rows():
    assert verdicts(readout("arm,n,bought\na,10000,500\nb,9000,500\n", allocation={"a": 1, "b": 1})) == {"b": "invalid"}


@pytest.mark.parametrize(
    "lines",
    [
        "2026-03-01,a,100,10\n2026-03-01,b,100,20\r\n2026-03-02,a,90,12\n2026-03-02,b,90,30\r\n",
        "2026-03-01,a,100,10\n,b,100,20\n2026-03-02,a,90,12\n,b,90,30\n",
        "2026-03-01,a,100,10\n2026-03-02,,90,12\n2026-03-01,b,100,20\n2026-03-02,,90,30\n",
    ],
    ids=["mixed line ends", "the day on its first row", "the variant on its first row"],
)
def test_totals_as_spreadsheets_save_them(here, lines):
    (here / "days.csv").write_bytes(f"day,arm,n,y\r\n{lines}".encode())
    totals = {"path": "days.csv", "variant": "arm", "units": "n", "time": "day"}
    row = effect(liftsift.analyze({"totals": totals, "control": "a", "metrics": {"y": {"column": "y"}}}).to_dict())
    assert (row["mean_control"], row["mean_treatment"]) == pytest.approx((22 / 190, 50 / 190))


@pytest.mark.parametrize("mark", [",", "."])
def test_a_separator_in_a_count_marks_thousands(here, mark):
    (here / "arms.csv").write_text(f"arm;n;y\na;9{mark}085;1{mark}201\nb;9{mark}063;1{mark}322\n")
    totals = {"path": "arms.csv", "variant": "arm", "units": "n"}
    row = effect(liftsift.analyze({"totals": totals, "control": "a", "metrics": {"y": {"column": "y"}}}).to_dict())
    assert (row["n_control"], row["mean_control"]) == (9085, pytest.approx(1201 / 9085))


@pytest.mark.parametrize(("last", "keys"), [(0, {}), (910, {}), (None, {"missing": "zero"})])
def test_a_running_total_that_falls_at_the_end_withholds_the_verdict(last, keys):
    days = [(f"2026-03-{day:02}", arm, 10_000 * day, 910 * day) for day in range(1, 11) for arm in "ab"]
    rows, source = pd.DataFrame(days, columns=["day", "arm", "n", "bought"]), {"time": "day", "cumulative": True}
    metrics = {"bought": {"column": "bought", **keys}}
    assert check(readout(rows, metrics, source), "totals")["status"] == "pass"
    document = readout(rows.assign(bought=rows.bought.mask(rows.index == 18, last)), metrics, source)
    assert (document["decisions"][0]["withheld"], document["decisions"][0]["verdict"]) == ("ship", "inconclusive")
    assert "in row 19" in check(document, "totals")["message"]


@pytest.mark.parametrize("source", [{}, {"time": "day"}])
@pytest.mark.parametrize("label", [None, "Gesamt"])
def test_unlabelled_subtotals_of_each_day_withhold_the_verdict(label, source):
    units = people().assign(device=["phone", "phone", "desktop"] * 2000)
    rows = totalled(units, "day", "device")
    assert verdicts(readout(rows, source=source)) == {"b": "ship"}
    document = readout(pd.concat([rows, totalled(units, "day").assign(device=label)]), source=source)
    assert verdicts(document) == {"b": "inconclusive"}
    assert "For most days or categories, one row is the sum" in check(document, "totals")["message"]


def test_fixed_quotas_are_no_subtotals():
    rows = pd.DataFrame({"arm": np.repeat(["a", "b"], 6), "site": [*"xxxyyy"] * 2, "age": [*"123"] * 4, "sd": 5})
    rows = rows.assign(n=[100, 50, 50] * 4, mean=np.arange(10, 22))
    assert check(readout(rows, SPEND), "totals")["status"] == "pass"


def test_fixed_quotas_with_close_means_are_no_subtotals():
    rows = pd.DataFrame({"arm": np.repeat(["a", "b"], 6), "site": [*"xxxyyy"] * 2, "age": [*"123"] * 4, "sd": 15})
    rows = rows.assign(n=[1000, 500, 500] * 4, mean=[120.31, 119.84, 120.12] * 4)
    assert check(readout(rows, SPEND), "totals")["status"] == "pass"
    assert check(readout(rows.assign(mean=[119.98, 119.84, 120.13] * 4), SPEND), "totals")["status"] == "warn"


@pytest.mark.parametrize("counts", [[9000, 6000, 5000, 4500], [4000, 9000, 8500, 8000, 7500]])
def test_a_running_count_may_fall_gradually_or_from_the_start(counts):
    days = [(f"2026-03-0{day}", arm, 10_000, count) for day, count in enumerate(counts, 1) for arm in "ab"]
    rows = pd.DataFrame(days, columns=["day", "arm", "n", "subscribed"])
    document = readout(rows, {"subscribed": {"column": "subscribed"}}, {"time": "day", "cumulative": True})
    assert check(document, "totals")["status"] == "pass"
