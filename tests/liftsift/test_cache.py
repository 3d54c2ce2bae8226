"""The cache's folder: what it keeps, who can read it, and what happens when it is damaged, full or unusable."""

import errno
import os
import time
from pathlib import Path

import pytest

from liftsift import InputError, cache
from liftsift.cache import Cache, open_cache, users_cache


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file() and not path.suffix)


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: b"", lambda data: data.replace(b"42", b"43")])
def test_a_damaged_entry_is_a_miss(damage, tmp_path):
    (kept := Cache(tmp_path)).save_value("key", [42])
    assert kept.load_value("key") == [42]
    (entry,) = entries(tmp_path)
    entry.write_bytes(damage(entry.read_bytes()))
    assert kept.load_value("key") is None


def test_an_entry_under_another_keys_name_is_a_miss(tmp_path):
    for key in "ab":
        Cache(tmp_path).save_value(key, key)
    first, second = entries(tmp_path)
    first.write_bytes(second.read_bytes())
    assert sorted(map(bool, map(Cache(tmp_path).load_value, "ab"))) == [False, True]


def test_only_the_user_can_read_it(cache_folder):
    with open_cache(Path("out")) as kept:
        kept.file("key", Path("file"), lambda path: path.write_text("rows"))
    assert entries(cache_folder)
    assert not any(path.stat().st_mode & 0o077 for path in (cache_folder, *cache_folder.rglob("*")))


def test_old_and_least_recently_used_entries_go_but_other_files_stay(tmp_path):
    kept, names = Cache(tmp_path, max_bytes=2500), {}
    for key, days in {"old": 9, "first": 3, "second": 2, "third": 1}.items():
        kept.save_value(key, "x" * (1 if key == "old" else 1000))
        (names[key],) = set(entries(tmp_path)) - set(names.values())
        os.utime(names[key], (time.time() - days * 86400,) * 2)
    for name in ("notes.txt", f"{'0' * 32}.abc.partial"):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    assert kept.load_value("first")
    kept.trim()
    assert set(tmp_path.iterdir()) == {names["first"], names["third"], tmp_path / "notes.txt"}


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_failed_write_only_warns_and_leaves_nothing(number, tmp_path, monkeypatch, caplog):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(cache, "_copy", fail)
    assert (
        Cache(tmp_path / "c").file("key", tmp_path / "file", lambda path: path.write_text("rows")).read_text() == "rows"
    )
    assert [path for path in (tmp_path / "c").iterdir() if path.suffix != ".lock"] == []
    assert "Results are not affected" in caplog.text


@pytest.mark.parametrize("setting", ["off", "out/cache", "file/cache"])
def test_runs_still_share_a_temporary_cache_if_the_users_is_off_or_unusable(setting, here, monkeypatch):
    monkeypatch.setenv("LIFTSIFT_CACHE", setting)
    Path("file").touch()
    assert users_cache(Path("out")).folder is None
    with open_cache(Path("out"), shared=True) as shared, open_cache(Path("out")) as own:
        shared.save_value("key", 1)
        assert own.load_value("key") == 1
    assert (list(here.iterdir()), shared.folder.exists()) == ([here / "file"], False)


def test_a_wrong_size_names_its_variable(monkeypatch):
    monkeypatch.setenv("LIFTSIFT_CACHE_SIZE", "plenty")
    with pytest.raises(InputError, match="LIFTSIFT_CACHE_SIZE must be a size"):
        users_cache(Path("out"))
