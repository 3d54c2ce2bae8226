"""What the report says of a metric: its units, its distribution, and what an undecided test would need."""

import re
from urllib.request import urlopen

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from statsmodels.stats.power import NormalIndPower

import liftsift
from heterogeneous_units import people
from liftsift.formatting import format_amount
from liftsift.results import Results
from liftsift.tasks.publish.report.csv_links import csv_url
from liftsift.tasks.publish.report.sections.heterogeneity import heterogeneity_views
from liftsift.tasks.publish.report.size_limit import DetailBody, fit_to_size
from support import analyze_table, table_spec, unit_table, with_z


def readout(table, units=None, as_of=None, **metric):
    spec = table_spec({"y": {"column": "y", **metric}}, units, **({"end": "2026-03-27"} if as_of else {}))
    return liftsift.analyze(spec, data={"units": table}, as_of=as_of)


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.7712, "€", "€0.77"),
        (0.0124, "€", "€0.01240"),
        (-1234.5, "USD", "−$1,234"),
        (12, "R$", "R$12.00"),
        (0.00123, "GBP", "£0.001230"),
        (12.345, "ms", "12.35 ms"),
        (3, "%", "3.000%"),
        (5, "CHF", "5.000 CHF"),
    ],
)
def test_an_amount_carries_its_unit(value, unit, text):
    assert format_amount(value, unit) == text


@pytest.mark.parametrize(
    ("keys", "noun"), [({}, "unit"), ({"id": "customer_id"}, "customer"), ({"noun": "cat"}, "cat")]
)
def test_a_label_and_a_unit_make_a_sentence(keys, noun):
    table = with_z(y=0).assign(y=lambda t: t.y + 0.77 * (t.arm == "b"), customer_id=np.arange(4000))
    result = readout(table, keys, label="Net revenue", unit="EUR")
    assert f"€0.77 more per {noun}" in result.to_html()
    assert result.decisions.why[0] == "This variant improves Net revenue (+7.7%)."
    assert list(result.effects.metric) == ["y"]


def test_a_subgroup_that_is_only_harmed_less_is_not_green():
    def tones(effect):
        (view,) = heterogeneity_views(Results.model_validate(analyze_table(people(effect=effect), segments=["member"])))
        assert all(row.subgroup.heterogeneous for row in view.rows)
        return [row.tone for row in view.rows]

    assert tones(lambda t: -2 - 4 * t.member) == ["bad", "bad"]
    assert tones(lambda t: 2 + 4 * t.member) == ["good", "good"]
    assert tones(lambda t: 3 - 6 * t.member) == ["good", "bad"]


@pytest.mark.parametrize("kind", ["amounts", "counts", "sparse", "signed"])
def test_a_distribution_has_the_proportions_that_pandas_counts(kind):
    rng = np.random.default_rng(0)
    y = {
        "amounts": rng.lognormal(3, 1.5, 3000),
        "counts": rng.poisson(4, 3000),
        "sparse": (rng.random(3000) < 0.1) * rng.gamma(2, 9, 3000),
        "signed": rng.normal(0, 1e-4, 3000),
    }[kind]
    table = pd.DataFrame({"arm": rng.choice(["a", "b"], 3000), "y": y})
    bins = readout(table).distributions.fillna({"low": -np.inf, "high": np.inf})
    assert 5 < len(bins) / 2 < 26
    assert list(bins.groupby("variant").share.sum()) == approx([1, 1])
    for row in bins.itertuples():
        values = table.y[table.arm == row.variant]
        inside = values.between(row.low, row.high, "left") & ~((values == 0) & (kind == "sparse"))
        assert row.share == approx((values == 0).mean() if row.low == row.high else inside.mean())


def test_an_undecided_test_says_what_is_ruled_out_and_what_more_it_needs():
    table = with_z(2000, y=0.5).assign(y=lambda t: 10 + 5 * (t.y - 10)).sample(frac=1, random_state=0)
    table["at"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(np.arange(2000) // 100, "D")
    result = readout(table, {"time": "at"}, "2026-03-20", worthwhile="4%")
    ((lift, units, days),), (row,) = (
        result.outlook[["lift", "more_units", "more_days"]].values,
        result.effects.itertuples(),
    )
    control = table.y[table.arm == "a"]
    spread = control.std() * np.sqrt((1 + 1.04**2) / 2)
    needed = 2 * NormalIndPower().solve_power(0.04 * control.mean() / spread, alpha=0.05, power=0.8)
    assert (lift, units, days) == (0.04, approx(needed - 2000, rel=0.02), approx((needed - 2000) / 100, abs=1.5))
    words = f"a rise of over {row.fcr_lift_high:.1%} or a fall of over {-row.fcr_lift_low:.1%} is ruled out."
    for text in (result.to_html(), " ".join(repr(result).split())):
        assert (
            f"{words} Detecting a gain of 4% needs about {days:.0f} more days, but the experiment ends in 7 days."
            in text
        )

    assert re.search(r"gain of 5% would have needed about [\d,]+ more units", readout(table).to_html())
    assert "A gain of 20% or more is ruled out." in readout(table, worthwhile=0.2).to_html()
    assert readout(unit_table(effect=1)).outlook.empty


def test_details_are_compressed_and_then_left_out_as_room_runs_short():
    markups = [f"{number} " * 5000 for number in range(10)]
    for room, plain, kept in ((100_000, 10, 10), (25_000, 2, 10), (400, 0, 4)):
        bodies, shared = fit_to_size(markups, room)
        assert len(shared or "") + sum(len(body.markup or body.compressed or "") for body in bodies) <= room
        assert (sum(bool(body.markup) for body in bodies), sum(body != DetailBody() for body in bodies)) == (
            plain,
            kept,
        )


def test_a_saved_table_keeps_a_formula_as_text_and_a_negative_number_as_a_number():
    url = csv_url(["name", "value"], [["=1+1", -0.25], ['-2,"x"\n', None]])
    saved = pd.read_csv(urlopen(url), keep_default_na=False)
    assert saved.to_numpy().tolist() == [["'=1+1", "-0.25"], ['\'-2,"x"\n', ""]]


def test_the_effect_on_a_percentage_is_in_points():
    table = pd.DataFrame({"arm": ["a"] * 100 + ["b"] * 100, "y": [39, 41] * 50 + [41, 43] * 50})
    assert re.search(r"\b2(\.0)? points higher", readout(table, unit="%").to_html())
