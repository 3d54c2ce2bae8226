import hashlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import liftsift
from heterogeneous_units import people
from liftsift.engine import open_engine, select, stable_hash
from support import command, table_spec, write_spec

FACTORS = ["country", "member", "age", "score"]


def planted(table):
    return 3.0 * ((table.country == "DE") & (table.age > 50))


def readout(table, units=None, **forest):
    spec = table_spec({"y": {"column": "y", "forest": {"trees": 30, **forest}}}, units, factors=FACTORS)
    return liftsift.analyze(spec, data={"units": table})


@pytest.mark.slow
def test_a_planted_interaction_is_recovered_and_predicted_for_new_units():
    table, new = people(20_000, effect=planted), people(2000, seed=1)[FACTORS]
    found = readout(table)
    tree, chances = found.tree.set_index("node"), found.split_probabilities.query("depth == 2").set_index("factor")
    assert set(tree.factor[tree.confirmed.fillna(False)]) == {"country", "age"}
    assert {"country is DE", "age > 50"} <= set(tree.rule)
    assert tree.units[1] == pytest.approx(10_000, rel=0.03)
    assert chances.probability[["country", "age"]].min() > 0.9
    predicted = found.unit_effects(new)
    assert predicted.row.tolist() == list(range(2000))
    assert np.sqrt(np.mean((predicted.effect - planted(new)) ** 2)) < 0.5
    groups, (average,) = found.group_effects.set_index("level"), found.forests.itertuples()
    assert groups.effect[["DE", "US"]].tolist() == pytest.approx(
        [planted(table[table.country == "DE"]).mean(), 0], abs=0.2
    )
    assert average.effect == pytest.approx(planted(table).mean(), abs=3 * average.sd)
    assert "The effect differs by" in found.to_html()
    with pytest.raises(liftsift.InputError, match='no column "score"'):
        found.unit_effects(new.drop(columns="score"))


@pytest.mark.slow
def test_effects_on_noise_are_honest():
    """Leaves that chose their own units would have z-values far wider than one."""
    leaves = pd.concat(readout(people(3000, seed, lambda t: 0), trees=10).tree.query("node >= 4") for seed in range(8))
    z = (leaves.effect / (leaves.ci_high - leaves.ci_low) * 4).dropna()
    assert len(z) > 30
    assert z.std() < 1.35


@pytest.mark.slow
@pytest.mark.parametrize("units", [{}, {"id": "id"}, {"cluster": "home"}])
def test_a_declared_sample_does_not_depend_on_the_order_of_rows(units):
    table = people(4000, effect=planted).assign(home=lambda t: t.arm + (t.id // 4).astype(str))
    table = pd.concat([table, table.assign(id=table.id + 4000)])
    one, other = (
        readout(each, units, max_units=3000, trees=10) for each in (table, table.sample(frac=1, random_state=0))
    )
    assert "random sample of 3,000 of the 8,000 units" in one.to_html()
    for name in ("forests", "tree", "split_probabilities", "group_effects"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name))


@pytest.mark.parametrize("units", [{}, {"id": "id"}])
def test_a_published_forest_exports_its_units_and_predicts_again(units, here):
    table = people(3000, effect=planted).assign(score=lambda t: t.score.where(t.id % 5 > 0))
    table.to_csv("units.csv", index=False)
    metrics = {"y": {"column": "y", "forest": {"trees": 10, "export": True}}}
    write_spec(here / "x.yaml", table_spec(metrics, {"path": "units.csv", **units}, factors=FACTORS))
    assert command("run --direct x.yaml").exit_code == 0
    (run,) = here.glob("readouts/x/*")
    exported, again = pd.read_parquet(run / "unit_effects.parquet"), liftsift.read_readout(run).unit_effects(table)
    exported = exported.iloc[exported.id.astype(int).argsort()] if units else exported
    assert list(exported)[:-5] == (["id"] if units else FACTORS)
    assert exported.effect.tolist() == pytest.approx(again.effect.tolist())
    (run / "forests.json.gz").write_bytes(b"broken")
    with pytest.raises(liftsift.InputError, match="damaged"):
        liftsift.read_readout(run).unit_effects(table)


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (people(150), "needs 100 units"),
        (people(900).assign(y=1), "does not vary"),
        (people(900).assign(**dict.fromkeys(FACTORS, 1)), "No factor varies"),
    ],
)
def test_a_forest_that_cannot_be_fitted_says_why(table, reason):
    found = readout(table)
    assert reason in found.forests.reason[0]
    assert reason in found.to_html()
    with pytest.raises(liftsift.InputError, match="no forest"):
        found.unit_effects(table)


def test_seeded_keys_are_md5_and_each_seed_halves_the_units_afresh():
    with open_engine() as engine:
        table = engine.register(pa.table({"n": range(400)}))
        keys = [[key for (key,) in engine.rows(select({"k": stable_hash("n", seed)}).from_(table))] for seed in "01"]
    assert keys[1][7] == int(hashlib.md5(b"7|1").hexdigest()[:15], 16)
    assert 150 < np.count_nonzero(np.bitwise_xor(*keys) & 1) < 250
