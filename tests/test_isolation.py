"""The tests never use the developer's own Prefect settings, profile, alert addresses or cache folder."""

import os
import subprocess
import sys

import pytest

from support import ROOT

PROBE = """
import os
from prefect.settings import get_current_settings

def test_settings():
    settings = get_current_settings()
    assert (settings.api.url, settings.logging.level) == (None, "INFO")
    assert str(settings.home) == os.environ["PREFECT_HOME"]
    assert "LIFTSIFT_OPERATOR" not in os.environ
    assert "developer" not in f"{settings.home} {settings.profiles_path} {os.environ['XDG_CACHE_HOME']}"
"""


@pytest.mark.slow
def test_prefect_imported_during_collection_sees_none_of_the_users_settings(tmp_path):
    (home := tmp_path / "developer").mkdir()
    (home / "profiles.toml").write_text('active = "work"\n[profiles.work]\nPREFECT_LOGGING_LEVEL = "DEBUG"\n')
    (probe := tmp_path / "test_probe.py").write_text(PROBE)
    users_settings = {
        "PREFECT_HOME": str(home),
        "PREFECT_PROFILES_PATH": str(home / "profiles.toml"),
        "PREFECT_API_URL": "http://127.0.0.1:1/api",
        "LIFTSIFT_OPERATOR": "json://127.0.0.1:1",
        "XDG_CACHE_HOME": str(home),
    }
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", "-p", "no:cacheprovider", probe],
        env=os.environ | users_settings,
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout
    assert [path.name for path in home.iterdir()] == ["profiles.toml"]
