"""Tracking outages and surges, and spikes of events just before exposure."""

import numpy as np
import pandas as pd
import pytest

from clean_experiment import DAY, MINUTES, SECOND, START, estimate, is_withheld, says, trial, warnings, welch
from support import check, effect, verdicts

THREE = trial(4500, lambda day: (2, 1, 1))
UNIFORM = np.random.default_rng(0).random(len(THREE.plays))


@pytest.mark.slow
def test_an_outage_of_one_kind_of_event_in_one_of_three_arms():
    kinds = np.where(UNIFORM < 0.3, "song", "podcast")
    lost = (THREE.group == "c") & THREE.day.between(12, 16) & (kinds == "song")
    broken = THREE.but(plays=THREE.plays.assign(kind=kinds)[~lost])
    metrics = {"y": MINUTES | {"where": "kind = 'song'"}, "talk": MINUTES | {"where": "kind = 'podcast'"}}
    document = broken.read(metrics)
    says(
        document,
        "tracking",
        'From 2026-05-16 to 2026-05-20, the events of the metric "y" fell to 0% of their usual number, '
        'in the variant "c" alone.',
    )
    says(document, "tracking", "`exclude: [{start: 2026-05-16, end: 2026-05-20}]`", "broken product")
    assert is_withheld(document, "tracking", "c")
    assert {(row["metric"], row["variant"]) for row in document["daily"] if row["flagged"]} == {("y", "c")}

    fixed = broken.read(metrics, exclude=[{"start": "2026-05-16", "end": "2026-05-20"}])
    kept = THREE.but(plays=THREE.plays[(kinds == "song") & ~THREE.day.between(12, 16)])
    assert estimate(effect(fixed, variant="c")) == welch(THREE.units.group, kept.totals(), "c")
    assert "tracking" not in warnings(fixed)


def test_amounts_of_zero_to_the_end_in_control_when_all_enter_at_once():
    clean = trial(entry=0)
    zeroed = clean.plays.minutes.mask((clean.group == "a") & (clean.day >= 8) & (clean.plays.index % 2 == 0), 0)
    broken = clean.but(units=clean.units.drop(columns="joined"), plays=clean.plays.assign(minutes=zeroed))
    document = broken.read()
    says(document, "tracking", "From 2026-05-12 to 2026-05-24", 'in the variant "a" alone')
    assert is_withheld(document, "tracking")
    assert verdicts(broken.read(accept=["tracking"])) == {"b": "ship"}


def test_a_dip_on_the_second_day_when_all_enter_at_once():
    clean = trial(entry=0, rate=1)
    lost = (clean.group == "b") & (clean.day == 1) & (clean.plays.index % 2 == 0)
    says(clean.but(plays=clean.plays[~lost]).read(), "tracking", "On 2026-05-05", 'in the variant "b" alone')


def test_a_surge_that_cannot_account_for_the_verdict_only_warns():
    real = trial(lift=0.3)
    again = real.plays[(real.group == "b") & (real.day == 14)]
    document = real.but(plays=pd.concat([real.plays, again.assign(played=again.played + SECOND)])).read()
    says(document, "tracking", "On 2026-05-18", "surged", 'in the variant "b" alone')
    assert verdicts(document) == {"b": "ship"}


@pytest.mark.parametrize(("copies", "words"), [(0, "fell to 0%"), (3, "surged")])
def test_an_outage_or_surge_in_all_variants_warns(copies, words):
    during = THREE.day.between(9, 10)
    plays = [THREE.plays[during].assign(minutes=n + 1.0) for n in range(copies)]
    document = THREE.but(plays=pd.concat([THREE.plays[~during], *plays])).read()
    says(document, "tracking", "From 2026-05-13 to 2026-05-14", words, "in all variants")


@pytest.mark.parametrize(
    "kept",
    [
        pytest.param(lambda t, age: (t.day % 7 < 5) & (t.plays.played.dt.hour > 8), id="weekends"),
        pytest.param(lambda t, age: age < DAY / 24, id="only just after exposure"),
        pytest.param(lambda t, age: (t.group != "a") | (age > DAY) | (UNIFORM < 0.4), id="a novelty effect"),
        pytest.param(lambda t, age: (t.group != "a") | (t.day % 7 < 5) | (UNIFORM < 0.6), id="an effect on weekends"),
    ],
)
def test_weekly_patterns_and_real_effects_are_no_outage(kept):
    age = THREE.plays.played - THREE.plays.listener.map(THREE.units.set_index("listener").joined)
    assert check(THREE.but(plays=THREE.plays[kept(THREE, age)]).read(), "tracking")["status"] == "pass"


def first_plays(clean, offsets):
    starters = clean.units[::3]
    plays = pd.DataFrame({"listener": starters.listener, "played": starters.joined + offsets(starters), "minutes": 20})
    return clean.but(plays=pd.concat([clean.plays, plays], ignore_index=True))


def test_an_exposure_that_control_logs_minutes_late():
    late = first_plays(trial(rate=0.1, before=7), lambda rows: np.where(rows.group == "a", -200, 5) * SECOND)
    document = late.read()
    says(document, "early_events", '`delay: -10m` for the metric "y"')
    assert is_withheld(document, "early_events")

    fixed = late.read({"y": MINUTES | {"delay": "-300s"}}, pre_period="7d")
    assert estimate(effect(fixed, estimator="plain")) == welch(late.units.group, late.totals(-300 * SECOND))
    # Were those plays in the pre-period too, it would differ between the variants.
    assert not warnings(fixed)
    assert "from 5 minutes before exposure" in fixed["metrics"][0]["definition"]


def test_a_spike_in_all_variants_warns_but_a_session_around_exposure_does_not():
    says(
        first_plays(trial(lift=0.3), lambda rows: -3 * SECOND).read(),
        "early_events",
        "in the 10 seconds before exposure",
    )
    around = np.random.default_rng(0).laplace(0, 120, 1000)
    assert not warnings(first_plays(trial(), lambda rows: around.round() * SECOND).read())


def test_a_window_from_before_exposure_closes_sooner():
    clean = trial(500, entry=21)
    row = effect(clean.read({"y": MINUTES | {"delay": "-1d", "window": "3d"}}))
    assert row["n_control"] + row["n_treatment"] == (clean.units.joined <= START + 19 * DAY).sum()
