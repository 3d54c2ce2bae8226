"""The same data, as people and their programs save it, gives the same readout."""

import csv
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

import liftsift
from arm_tables import arm_table
from liftsift import InputError
from support import analyze_file, check, command, effect

RNG = np.random.default_rng(0)
UNITS = pd.DataFrame(
    {
        "user id": [f"{number:03}" for number in range(60)],
        "arm": ["NA", "Café neu"] * 30,
        "seen": pd.Timestamp("2026-03-09") + pd.to_timedelta(np.arange(60) % 9, unit="D"),
        "spend": (RNG.lognormal(7, 1, 60) - 500).round(2),
        "visits": RNG.integers(1, 300, 60) * 10,
        "paid": RNG.random(60) < 0.5,
    }
)
LOG = pd.DataFrame(
    {
        "user id": RNG.choice(UNITS["user id"], 200),
        "seen": pd.Timestamp("2026-03-09") + pd.to_timedelta(RNG.integers(0, 12 * 1440, 200), unit="m"),
        "spend": RNG.lognormal(7, 1, 200).round(2),
    }
)
ARMS = arm_table(6).assign(profit=np.repeat([1234.5, 20, 3.25, 4000, 5, 6], 2))
SPEC = {
    "units": {"path": "units.*", "id": "user id", "variant": "arm", "time": "seen"},
    "events": {"log": {"path": "log.*", "id": "user id", "time": "seen"}},
    "control": "NA",
    "metrics": {
        **{name: {"column": name} for name in ("spend", "visits", "paid")},
        "soon": {"events": "log", "aggregate": "sum", "column": "spend", "window": "36h"},
    },
}


def as_text(table, *, number=str, flag=str, time=str, name=str, sep=",", gap="", end="\n", above=()):
    def cell(value):
        kinds = ((bool, flag), (pd.Timestamp, time), (float | int, number), (object, str))
        return next(write for kind, write in kinds if isinstance(value, kind))(value)

    text = io.StringIO()
    rows = [[*map(name, table.columns)], *([*map(cell, row)] for row in table.astype(object).to_numpy())]
    for row in rows:
        csv.writer(text, delimiter=sep, lineterminator=gap + end).writerow(row)
    return "".join(line + end for line in above) + text.getvalue()


def text_form(encoding="utf-8", after=str, **options):
    return lambda table, stem: stem.with_suffix(".csv").write_bytes(after(as_text(table, **options)).encode(encoding))


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def aligned(table, stem):
    rows = [line.split("|") for line in as_text(table, sep="|").splitlines()]
    stem.with_suffix(".txt").write_text("\n".join("".join(cell.rjust(22) for cell in row) for row in rows), "utf-8")


def workbook(table, stem):
    with pd.ExcelWriter(stem.with_suffix(".xlsx")) as book:
        pd.DataFrame({"About these data": ["See the next sheet"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "An export"


def stata(table, stem):
    labelled = {name: "category" for name in ("arm",) if name in table}
    table.astype(labelled).rename(columns={"user id": "user_id"}).to_stata(
        stem.with_suffix(".dta"), write_index=False, version=118
    )


FORMS = {
    **{name: text_form(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "tabs from Windows": text_form("utf-16", sep="\t", end="\r\n"),
    "old Mac line ends": text_form(end="\r"),
    "pipes": text_form(sep="|"),
    "aligned": aligned,
    "decimal commas": text_form(sep=";", number=european, time=lambda t: f"{t:%d.%m.%Y %H:%M}"),
    "quoted decimal commas": text_form(number=lambda x: str(x).replace(".", ",")),
    "dollars": text_form(number=lambda x: f"{x:,}" if isinstance(x, int) else f"${x:,}" if x > 0 else f"(${-x:,})"),
    "euros": text_form(sep=";", number=lambda x: european(x).replace(".", "\u202f") + " €" * isinstance(x, float)),
    "percent": text_form(number=lambda x: x if isinstance(x, int) else f"{100 * x:.4f}%"),
    "titles": text_form(above=('Export of "March', "Made by,me", "")),
    "sep line": text_form(sep=";", above=("sep=;",)),
    "blank rows": text_form(after=lambda text: text.replace("\n", "\n\n,,\n", 3) + " \n"),
    "trailing separators": text_form(gap=",,"),
    "trailing separators below the header": text_form(gap=",", after=lambda text: text.replace(",\n", "\n", 1)),
    "header in another case": text_form(name=lambda name: f" {name.upper()} "),
    "spaces after commas": text_form(after=lambda text: text.replace(",", ", ").replace("Café neu", '"Café neu" ')),
    "decomposed accents": text_form(after=lambda text: unicodedata.normalize("NFD", text)),
    "yes and no": text_form(flag=lambda value: "YES" if value else "no"),
    **{
        form: text_form(time=lambda t, form=form: t.strftime(form))
        for form in ("%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M", "%Y/%m/%d %H:%M", "%b %d, %Y %H:%M", "%Y%m%d%H%M%S")
    },
    "offsets": text_form(time=lambda t: f"{t + pd.Timedelta(hours=2):%Y-%m-%d %H:%M:%S} +0200"),
    "written offsets": text_form(time=lambda t: f"{t - pd.Timedelta(hours=5):%m/%d/%Y %H:%M} -05:00"),
    "epoch": text_form(time=lambda t: t.value // 10**6),
    "day numbers": text_form(time=lambda t: f"{t.value / 86_400e9 + 25_569:.7f}"),
    "workbook": workbook,
    "stata": stata,
}


def numbers(readout, portfolio):
    columns = ["n_control", "n_treatment", "mean_control", "mean_treatment"]
    assert readout.effects.variant.tolist() == ["Café neu"] * 4
    assert sorted(portfolio.ranking.test) == [f"{test:03}" for test in range(6)]
    return np.concatenate([readout.effects[[*columns, "se"]], portfolio.ranking[[*columns, "profit"]]])


@pytest.fixture(scope="module")
def clean():
    return numbers(liftsift.analyze(SPEC, data={"units": UNITS, "log": LOG}), liftsift.portfolio(data=ARMS))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_unit_table_a_log_and_a_portfolio(form, clean, here):
    for name, table in {"units": UNITS, "log": LOG, "arms": ARMS}.items():
        FORMS[form](table, here / name)
    spec = (
        yaml.safe_load(yaml.safe_dump(SPEC, sort_keys=False).replace("user id", "user_id")) if form == "stata" else SPEC
    )
    readout = liftsift.analyze(spec)
    assert numbers(readout, liftsift.portfolio("arms.*")) == approx(clean)
    assert (check(readout.to_dict(), "columns")["status"] == "warn") == (form == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spec(encoding, here):
    UNITS.to_csv("units.csv", index=False)
    text = "units:\r\n\xa0 path:\tunits.csv\t\r\n  variant: ARM\r\ncontrol: café neu\r\n"
    text += "fdr: {alpha: 10%}\r\nend: 28.03.2026\r\n"
    (here / "s.yaml").write_bytes((text + "metrics: {y: {column: spend}}").encode(encoding))
    document = liftsift.analyze("s.yaml").to_dict()
    assert (document["alpha"], document["spec"]["end"]) == (0.1, "2026-03-28")
    assert effect(document)["mean_control"] == approx(UNITS.spend[1::2].mean())


@pytest.mark.parametrize(("name", "encoding"), [("Новый вариант", "cp1251"), ("新しい画面のテスト", "cp932")])
def test_other_scripts(name, encoding, here):
    (here / "t.csv").write_bytes(("arm,y\n" + f"a,1\n{name},2\n" * 20).encode(encoding))
    assert effect(analyze_file("t.csv"))["variant"] == name


@pytest.mark.slow
@pytest.mark.parametrize("late", [b"b,3,caf\xe9\n", b",,\nb,3,x\n", b"b,3,x,\n", b"arm,y,z\nb,3,x\n", b"b,3,x\r\n"])
def test_what_comes_after_a_long_clean_start(late, here):
    (here / "t.csv").write_bytes(b"arm,y,z\n" + b"a,1,x\nb,1,x\n" * 60_000 + late)
    document = analyze_file("t.csv", {"y": {"column": "y", "where": "z <> ''"}})
    assert effect(document)["mean_treatment"] == approx(60_003 / 60_001, rel=1e-12)
    assert check(document, "missing_ids")["count"] == 0


def test_a_clean_file_is_never_copied(here, monkeypatch):
    monkeypatch.setattr("liftsift.tasks.ingest.formats.text.read_cells_as_text.write_rows", None)
    text_form(sep=";", number=european, end="\r\n")(UNITS, here / "t")
    document = analyze_file("t.csv", {"y": {"column": "spend"}}, control="NA")
    assert 'semicolons; numbers with a comma as the decimal mark in "spend"' in check(document, "columns")["message"]


def test_the_files_of_a_glob_may_each_have_their_own_form(here):
    FORMS["header in another case"](UNITS[:20], here / "1")
    FORMS["tabs from Windows"](UNITS[20:40].iloc[:, ::-1], here / "2")
    FORMS["titles"](UNITS[40:], here / "3")
    document = analyze_file("*.csv", {"y": {"column": "spend"}}, control="NA")
    assert effect(document)["mean_control"] == approx(UNITS.spend[::2].mean())


def mean_of(cells, here, sep="|", **keys):
    (here / "t.csv").write_text("\n".join([f"arm{sep}y", *(f"{arm}{sep}{x}" for arm in "ab" for x in cells)]), "utf-8")
    return effect(analyze_file("t.csv", units=keys))["mean_control"]


@pytest.mark.parametrize(
    ("cells", "keys", "values"),
    [
        (["1,234", "5.5"], {}, [1234, 5.5]),
        (["1.234", "5,5"], {}, [1234, 5.5]),
        (["1,230", "12"], {}, [1230, 12]),
        (["1.230", "12"], {"sep": ";"}, [1230, 12]),
        (["1.234", "2.345"], {}, [1.234, 2.345]),
        (["1.234", "2.345"], {"decimal": ","}, [1234, 2345]),
        (["1,234", "2,345"], {"decimal": ","}, [1.234, 2.345]),
        (["1,234", "2,345"], {"decimal": "."}, [1234, 2345]),
        (["12,34,567", "1'000", "−5", "7-", "1e-2"], {}, [1234567, 1000, -5, -7, 0.01]),
        (["-$1.50", "$-2", "0", "NULL"], {}, [-1.5, -2, 0]),
        (["EUR 3,5", "1,5 EUR"], {}, [3.5, 1.5]),
        (["12,5 %", "0", "1%"], {}, [0.125, 0, 0.01]),
    ],
)
def test_unambiguous_number_formats_are_read(cells, keys, values, here):
    assert mean_of(cells, here, **keys) == approx(np.mean(values))


@pytest.mark.parametrize(
    ("cells", "keys", "cause"),
    [
        (["1,234", "2,345"], {}, '"1,234" on line 2.*\n.*`decimal'),
        (["1.234", "2.345"], {"sep": ";"}, "`decimal"),
        (["1.230", "12"], {}, "`decimal"),
        (["1.5", "2.5", "3,5"], {}, '"3,5" on line 4'),
        ([*["1.234"] * 30, "3,5"], {}, "`decimal"),
        (["1.5"], {"decimal": ","}, 'with a comma as the decimal mark, the first "1.5"'),
        (["$1", "$2", "€3"], {}, '"€3"'),
        (["10%", "20%", "30"], {}, '"30"'),
        (["10", "20", "30%"], {}, '"30%"'),
        (["1", "2", "3 kg"], {}, '"3 kg"'),
        (["1", "2", "1 2"], {}, '"1 2"'),
    ],
)
def test_ambiguous_number_formats_are_refused(cells, keys, cause, here):
    with pytest.raises(InputError, match=cause):
        mean_of(cells, here, **keys)


def test_a_file_with_commas_does_not_settle_the_decimal_mark_of_one_with_semicolons(here):
    (here / "1.csv").write_text("arm,y\na,1234.00\nb,1235.50\n")
    (here / "2.csv").write_text("arm;y\na;1.234\nb;1.236\n")
    with pytest.raises(InputError, match=r'"1.234" on line 2 of .*2\.csv.*\n.*`decimal'):
        analyze_file("*.csv")
    (here / "2.csv").write_text("arm;y\na;1.234\nb;1.25\n")
    assert effect(analyze_file("*.csv"))["mean_control"] == approx((1234 + 1.234) / 2)


def test_a_list_in_another_column_does_not_turn_decimals_into_thousands(here):
    (here / "t.csv").write_text('arm,y,tags\na,1.125,"1,2"\nb,2.375,"2,3"\n')
    with pytest.raises(InputError, match="`decimal"):
        analyze_file("t.csv")
    (here / "t.csv").write_text('arm,y,tags,x\na,1.125,"1,2",0.5\nb,2.375,"2,3",0.5\n')
    assert effect(analyze_file("t.csv"))["effect"] == 1.25


def test_the_spec_overrides_what_is_detected(here):
    (here / "t.csv").write_bytes("arm~y\nold~9\narm~y\na~1\nžluť~3\n".encode("cp1250"))
    row = effect(analyze_file("t.csv", units={"encoding": "cp1250", "delimiter": "~", "header_line": 3}))
    assert (row["variant"], row["effect"]) == ("žluť", 2)


@pytest.mark.slow
def test_segments_and_covariates_with_decimal_commas_are_numbers(here):
    def readout(**options):
        text_form(**options)(pd.concat([UNITS] * 10), here / "t")
        metrics = {"y": {"column": "visits", "covariates": ["spend"]}}
        document = analyze_file("t.csv", metrics, control="NA", segments=["spend"])
        return effect(document), document["subgroups"]

    assert readout(sep=";", number=european) == readout()


def test_a_stata_label_is_text_and_its_code_a_number(here):
    table = pd.DataFrame({"arm": [0, 1] * 3, "y": [1, 2, 2, 2, 3, 5]})
    table.to_stata("t.dta", write_index=False, value_labels={"arm": {0: "a", 1: "b"}, "y": {1: "poor", 5: "good"}})
    assert effect(analyze_file("t.dta"))["effect"] == 1


def test_a_workbook_with_two_likely_sheets_needs_a_name(here):
    with pd.ExcelWriter("t.xlsx") as book:
        for name, y in (("One", 2), ("Two", 5)):
            pd.DataFrame({"arm": ["a", "b"], "y": [1, y]}).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(InputError, match='"One" or "Two"'):
        analyze_file("t.xlsx")
    assert effect(analyze_file("t.xlsx", units={"table": "two"}))["effect"] == 4


@pytest.mark.parametrize("name", ["t.xlsx", "t.dta"])
def test_a_damaged_workbook_or_stata_file_is_refused(name, here):
    {"t.xlsx": workbook, "t.dta": stata}[name](UNITS, here / "t")
    (here / name).write_bytes((here / name).read_bytes()[:4000])
    with pytest.raises(InputError, match=name):
        analyze_file(name, {"y": {"column": "spend"}})


@pytest.mark.slow
@pytest.mark.parametrize("form", ["decimal commas", "titles", "aligned", "workbook", "stata"])
def test_init_drafts_from_any_form(form, here):
    FORMS[form](UNITS.replace({"NA": "control"}), here / "t")
    assert command("init --out s.yaml", next(here.glob("t.*"))).exit_code == 0
    assert effect(liftsift.analyze("s.yaml").to_dict(), "spend")["mean_control"] == approx(UNITS.spend[::2].mean())
