import subprocess
import sys

import pytest

import liftsift
from support import snapshot, table_spec, unit_table, write_spec


def test_a_readout_has_frames_and_views_and_writes_nothing(here):
    readout = liftsift.analyze(table_spec(), data={"units": unit_table(effect=1)})
    assert readout.valid
    assert list(readout.decisions.verdict) == ["ship"]
    assert list(readout.effects[readout.effects.significant].metric) == ["y"]
    assert list(readout.effects) == list(readout.to_dict()["effects"][0])
    assert readout.trend.empty
    assert list(readout.variants.units) == [200, 200]
    assert "Ship: b" in repr(readout)
    assert readout._repr_html_().strip() in readout.to_html()
    assert snapshot(here) == {}


def test_a_frame_takes_the_place_of_a_path(tmp_path):
    spec = write_spec(tmp_path / "s.yaml", table_spec(units={"path": "absent.csv"}))
    assert liftsift.analyze(spec, data={"units": unit_table()}).to_dict()["inputs"][0]["path"] is None


@pytest.mark.parametrize(
    ("data", "message"),
    [(None, "has no `path`"), ({"unit": unit_table()}, 'Did you mean "units"'), ({"units": [1]}, "not a list")],
)
def test_wrong_data_is_explained(data, message):
    with pytest.raises(liftsift.InputError, match=message):
        liftsift.analyze(table_spec(), data=data)


@pytest.mark.slow
def test_analyze_needs_no_prefect_and_prints_nothing(tmp_path):
    unit_table().to_csv(tmp_path / "u.csv")
    spec = write_spec(tmp_path / "s.yaml", table_spec(units={"path": "u.csv"}))
    script = f"import liftsift, sys; liftsift.analyze({str(spec)!r}); assert 'prefect' not in sys.modules"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
