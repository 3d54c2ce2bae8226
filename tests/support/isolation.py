"""Keeps the tests away from the developer's own Prefect, liftsift settings and cache folder.

Prefect reads its settings once, when it is imported, so a fixture would be too late. pyproject.toml loads this module
as a pytest plugin, before any conftest.py, test or part of liftsift. Processes that the tests start inherit the result.
"""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


def isolate_environment():
    assert "prefect" not in sys.modules, "Prefect has already read the developer's own settings."
    for name in list(os.environ):
        if name.startswith(("PREFECT_", "LIFTSIFT_")) and not name.startswith("LIFTSIFT_TEST_"):
            del os.environ[name]
    folder = Path(tempfile.mkdtemp(prefix="liftsift-tests-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / "prefect").mkdir()
    # The install tests still reuse the packages that are already downloaded.
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    os.environ.setdefault("UV_CACHE_DIR", str(user_cache / "uv"))
    os.environ.update(
        PREFECT_HOME=str(folder / "prefect"),
        PREFECT_PROFILES_PATH=str(folder / "profiles.toml"),
        PREFECT_SERVER_ANALYTICS_ENABLED="false",
        DO_NOT_TRACK="1",
        XDG_CACHE_HOME=str(folder / "cache"),
    )


isolate_environment()
