"""Sources at an address, and the credentials that go with them. Real servers are in tests/services."""

import fsspec
import pytest

import liftsift
from liftsift import InputError
from liftsift.spec import load_spec
from support import analyze_file, analyze_table, command, differences, table_spec, unit_table


@pytest.fixture
def stored():
    store = fsspec.filesystem("memory")
    store.pipe("/lab/units.csv", unit_table().to_csv(index=False).encode())
    yield "memory://lab/units.csv"
    store.rm("/lab", recursive=True)


def test_a_url_is_read_like_a_path(stored, here, monkeypatch):
    monkeypatch.setenv("UNITS_URL", stored)
    found = analyze_file("${UNITS_URL}")
    assert not differences(analyze_table(unit_table()), found)
    assert found["inputs"][0]["path"] == "${UNITS_URL}"
    assert command(f"init {stored} --out specs/s.yaml").exit_code == 0
    assert liftsift.analyze("specs/s.yaml").valid


@pytest.mark.parametrize(
    ("units", "keys", "cause"),
    [
        ({"path": "sftp://me:hush@host/u.csv"}, {}, "holds a credential"),
        ({"path": "https://host/u.csv?X-Amz-Signature=hush"}, {}, "holds a credential"),
        ({"database": "host=db password=hush", "table": "t"}, {}, "holds a credential"),
        ({"table": "t"}, {"engine": "spark", "spark": {"remote": "sc://host/;token=hush"}}, "holds a credential"),
        ({"path": "s3://b/u.csv", "storage_options": "hush"}, {}, "expected keys and values"),
        ({"database": "${DB}"}, {}, "either a `query` or a `table`"),
        ({"query": "SELECT 1"}, {}, "needs a `database`"),
        ({"path": "u.csv", "storage_options": {"a": 1}}, {}, "is a URL"),
        ({"path": "u.csv"}, {"spark": {"master": "local"}}, "add `engine: spark`"),
        ({"database": "${DB}", "table": "t"}, {"engine": "spark"}, "Spark cannot use this"),
    ],
)
def test_a_spec_that_cannot_work_or_holds_a_credential_is_refused(units, keys, cause):
    with pytest.raises(InputError, match=cause) as raised:
        load_spec(table_spec(units=units, **keys))
    assert "hush" not in str(raised.value)


@pytest.mark.parametrize(
    ("path", "cause"), [("${NOT_SET_ANYWHERE}", "NOT_SET_ANYWHERE is not set"), ("nonesuch://u.csv", "nonesuch")]
)
def test_an_address_that_cannot_be_opened_says_why(path, cause):
    with pytest.raises(InputError, match=cause):
        analyze_file(path)


def test_options_keep_their_types_in_a_file(here):
    (here / "s.yaml").write_text(
        "units: {path: 's3://b/u.csv', variant: arm, storage_options: {anon: false, deep: {n: 3}, key: 007}}\n"
        "control: a\nmetrics: {y: {column: y}}"
    )
    assert load_spec("s.yaml").units.storage_options == {"anon": False, "deep": {"n": 3}, "key": "007"}
