"""What earlier releases stored still opens whole. Nothing under tests/stored may be rewritten."""

import json
import shutil

import duckdb
import pandas as pd
import pytest

import liftsift
from liftsift.results.alert_state import read_outbox, read_state
from liftsift.tasks.publish import update_index
from support import ROOT

STORED = ROOT / "tests" / "stored"
RELEASES = sorted(STORED.iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def contains(opened, stored):
    """Return whether everything stored is in what was opened. A later release may add keys."""
    if isinstance(stored, dict):
        return all(key in opened and contains(opened[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(opened) == len(stored) and all(map(contains, opened, stored))
    return opened == stored


@each_release
@pytest.mark.parametrize(
    ("pattern", "read"),
    [
        ("*/*/results.json", lambda file: liftsift.read_readout(file).to_dict()),
        ("*/*/portfolio.json", lambda file: liftsift.read_portfolio(file).to_dict()),
        ("*/*/outbox.json", lambda file: read_outbox(file).model_dump(mode="json")),
        ("*/alerts.json", lambda file: read_state(file).model_dump(mode="json")),
    ],
)
def test_documents_open_whole(release, pattern, read):
    files = list(release.glob(pattern))
    assert files
    for file in files:
        assert contains(read(file), json.loads(file.read_text()))


@each_release
def test_a_stored_run_can_be_shown_queried_listed_and_predicted_from(release, tmp_path):
    out = shutil.copytree(release, tmp_path / "readouts")
    readout = liftsift.read_readout(next(out.glob("shop/2*")))
    assert "Who was affected" in readout.to_html()
    predicted = readout.unit_effects(pd.DataFrame({"member": [0, 1]}))
    assert predicted.effect.tolist() == pytest.approx(readout.group_effects.sort_values("level").effect.tolist())
    lifts = duckdb.sql(f"SELECT lift FROM '{out}/shop/*/effects.parquet'").fetchall()
    assert [lift for (lift,) in lifts] == readout.effects.lift.tolist()
    assert "What to ship" in liftsift.read_portfolio(next(out.glob("tests/2*"))).to_html()
    update_index(out)
    page = (out / "index.html").read_text()
    assert all(words in page for words in ("Finished", "Not delivered yet", "of 50 tests"))


def test_the_tables_that_the_second_release_added_open_with_their_rows():
    release = STORED / "format-1-6b3f07a"
    shop, search = (liftsift.read_readout(next(release.glob(f"{name}/2*"))) for name in ("shop", "search"))
    tables = shop.daily, shop.funnel_steps, shop.days_since_exposure, shop.splits, shop.overall, shop.distributions
    assert [len(table) for table in tables] == [98, 2, 26, 3, 3, 52]
    assert search.outlook.more_days.tolist() == [46]
    assert "46 more days" in search.to_html()
    assert len(liftsift.read_portfolio(next(release.glob("portfolio/2*"))).shipped) == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "there is no such file"),
        ("{", "not valid JSON"),
        ("[]", "no format_version"),
        ('{"format_version": 99}', "from a later release"),
        ('{"format_version": 1}', "damaged: its field `experiment`"),
    ],
)
def test_what_cannot_be_opened_says_why(content, cause, tmp_path):
    if content:
        (tmp_path / "results.json").write_text(content)
    with pytest.raises(liftsift.InputError, match=cause):
        liftsift.read_readout(tmp_path)
