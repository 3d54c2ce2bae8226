import re

import numpy as np
import pandas as pd
from pytest import approx
from scipy import stats

import liftsift
from funnel_shop import AMOUNT, asked, store
from liftsift.results import Results
from liftsift.stats.ranking.winners_curse import SelectedEstimate, SelectionBoundary, correct_total
from liftsift.tasks.portfolio.select_readouts import StoredExperiment
from liftsift.tasks.portfolio.shipped_impact import shipped_totals
from support import analyze_table, command, effect, table_spec, write_spec

NOISE = stats.norm.ppf((np.arange(400) + 0.5) / 400)
SE = NOISE.std(ddof=1) * (2 / 400) ** 0.5


def arms(*z):
    """Return a unit table in which score variant is exactly its `z` standard errors from control."""
    parts = [pd.DataFrame({"arm": "abc"[n], "y": 10 + NOISE + shift * SE}) for n, shift in enumerate((0, *z))]
    return pd.concat(parts, ignore_index=True)


def total(*tables, metrics=None):
    return shipped_totals([StoredExperiment(Results.model_validate(analyze_table(table, metrics))) for table in tables])


def test_the_correction_removes_the_luck_of_picking():
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 1, 40_000)
    z = truth + rng.normal(size=len(truth))
    result = correct_total(
        SelectedEstimate(score * (score > 1.96), float(score > 1.96), (SelectionBoundary(score - 1.96, 1),))
        for score in z
    )
    assert result.naive > 1.9 * truth[z > 1.96].sum()
    assert result.corrected == approx(truth[z > 1.96].sum(), abs=2.5 * result.se)


def test_clear_winners_compound_as_they_are_and_are_published(here):
    for name, table in {"one": arms(9), "two": arms(8, 15), "lost": arms(-9)}.items():
        table.to_csv("units.csv", index=False)
        write_spec(here / "spec.yaml", table_spec(units={"path": "units.csv"}, name=name))
        command("run spec.yaml --direct")
    printed = " ".join(command("portfolio readouts --direct").stdout.split())
    assert re.search(r"y: \+17\.6% \(95% CI .*\) from 2 shipped changes; observed \+17\.6%", printed)
    result = liftsift.portfolio("readouts")
    (row,) = result.shipped.itertuples()
    assert (row.lift, row.naive_lift) == approx(2 * [(1 + 0.9 * SE) * (1 + 1.5 * SE) - 1])
    assert "What the shipped changes add up to" in result.to_html()
    assert result.methods.lift_per_rejection[0] == approx(1.2 * SE)


def test_narrow_wins_near_misses_and_close_races_are_discounted_in_either_direction():
    (narrow,), (missed,), (race,) = total(arms(2.1)), total(arms(9), arms(1.9)), total(arms(9, 9.1))
    for row in (narrow, missed, race):
        assert 0.5 < (row.naive_lift - row.lift) / (SE / 10) < 1.5
    (fall,) = total(arms(-2.1), metrics={"y": {"column": "y", "better": "lower"}})
    assert fall.lift == approx(-narrow.lift, rel=0.05)
    assert total(arms(1.9)) == []


def test_another_metric_is_corrected_as_far_as_it_moves_with_the_one_that_decided():
    table = arms(2.3).assign(mirror=lambda t: 20 - t.y, apart=lambda t: 10 + t.index % 2)
    metrics = {"y": {"column": "y"}} | {key: {"column": key, "role": "secondary"} for key in ("mirror", "apart")}
    y, mirror, apart = (row.lift - row.naive_lift for row in total(table, metrics=metrics))
    assert y < -SE / 40
    assert (mirror, apart) == approx((-y, 0), abs=-y / 10)


def test_an_activation_counts_by_its_lift_over_all_units():
    units, log = store(3000)
    log["amount"] *= 1 + 0.5 * (log.kind == "pay") * log.id.isin(units.id[units.arm == "b"])
    document = asked(units, log, AMOUNT, activation={"events": "log", "where": "kind = 'view'"})
    (row,) = shipped_totals([StoredExperiment(Results.model_validate(document))])
    assert row.naive_lift == approx(document["overall"][0]["lift"])
    assert row.naive_lift < 0.9 * effect(document)["lift"]


def test_lifts_of_a_negative_mean_compound_towards_zero():
    def halved(loss):
        return pd.DataFrame({"arm": np.repeat(["a", "b"], 400), "y": np.r_[NOISE / 9 - loss, NOISE / 9 - loss / 2]})

    assert total(halved(10), halved(5))[0].lift == approx(0.75)
    (mixed,) = total(halved(10), halved(5), arms(9))
    assert (mixed.lift, mixed.unmeasured) == approx((0.75, 1))


def test_a_corrected_final_readout_replaces_the_one_that_was_decided_on(here):
    write_spec(here / "spec.yaml", table_spec(units={"path": "units.csv"}, name="one"))
    arms(9).to_csv("units.csv", index=False)
    command("run spec.yaml --direct")
    assert command("decide one --ship b --why won").exit_code == 0
    arms(-9).to_csv("units.csv", index=False)
    command("run spec.yaml --direct")
    assert liftsift.portfolio("readouts").shipped.lift.tolist() == approx([-0.9 * SE])
