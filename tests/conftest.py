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
    """Exempt the imported libraries' millions of objects from garbage collection, which would rescan them often."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def public_data():
    if not (DATA / "hillstrom.csv").exists():
        unavailable(f"the public data sets are not in {DATA}; set LIFTSIFT_TEST_DATA")
    return DATA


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


@pytest.fixture
def cache_folder(here, monkeypatch):
    """An empty cache, in an empty working directory."""
    monkeypatch.setenv("LIFTSIFT_CACHE", str(here / "cache"))
    return here / "cache"
