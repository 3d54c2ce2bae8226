import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

from support import ROOT, unavailable
from webhooks import webhook

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("LIFTSIFT_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()


def pytest_collection_finish():
    """Or the collector would search the libraries' millions of objects again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def public_data():
    if not (DATA / "hillstrom.csv").exists():
        unavailable(f"the public data sets are not in {DATA}; set LIFTSIFT_TEST_DATA")
    return DATA


@pytest.fixture(scope="session", autouse=True)
def own_prefect_home(tmp_path_factory):
    """No test may touch the developer's own Prefect database or server."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("PREFECT_")]:
            patch.delenv(name)
        patch.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("prefect")))
        patch.setenv("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
        patch.setenv("DO_NOT_TRACK", "1")
        yield


@pytest.fixture
def hook(monkeypatch):
    """A webhook, whose address is in ${HOOK}."""
    with webhook() as server:
        monkeypatch.setenv("HOOK", server.url)
        yield server


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
