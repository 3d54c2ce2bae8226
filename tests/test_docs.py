"""The examples in the README and the docs."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import yaml

from arm_tables import arm_table
from liftsift.spec import load_spec
from liftsift.spec.check_names import CHECKS
from liftsift.spec.portfolio import load_portfolio
from support import ROOT, command, table_spec, write_spec

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        pytest.param(block, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, block in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))
    ]


@pytest.mark.parametrize("block", [case for case in blocks("python") if "liftsift.flows" not in case.values[0]])
def test_python_examples_run(block):
    assert "assert " in block
    exec(block, {})


@pytest.mark.parametrize("block", blocks("yaml"))
def test_specs_load(block, here):
    keys, path = yaml.safe_load(block), here / "spec.yaml"
    if "path" in keys:
        assert load_portfolio(write_spec(path, keys))[0].path == keys["path"]
        return
    shared = {"metrics": {name: {"column": name} for name in ("revenue", "refunds")}}
    (here / "shared").mkdir()
    (here / "orders_suite.json").write_text('{"expectations": []}')
    write_spec(here / "shared" / "metrics.yaml", shared)
    around = (
        {} if keys.keys() & {"units", "totals"} else table_spec(units={"id": "id"}, events={"orders": {"id": "id"}})
    )
    assert load_spec(write_spec(path, around | keys)).metrics


@pytest.mark.slow
def test_the_commands_on_a_table_of_your_own_run(here):
    rng = np.random.default_rng(0)
    pd.DataFrame({"arm": ["old", "new"] * 200, "revenue": rng.gamma(2, 10, 400)}).to_csv("users.csv", index=False)
    arm_table().to_csv("tests.csv", index=False)
    (here / "totals.csv").write_text("arm,visitors,orders\nold,900,40\nnew,900,50\n")
    text = "".join(
        (ROOT / name).read_text() for name in ("README.md", "docs/recipes.md", "docs/portfolio.md", "docs/totals.md")
    )
    lines = re.findall(r"^liftsift ((?:run|init|portfolio) .*)", text, re.MULTILINE)
    assert len(lines) >= 5
    for line in lines:
        result = command(shlex.join(shlex.split(line, comments=True)) + " --direct" * (not line.startswith("init")))
        assert result.exit_code == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text().partition("## Documentation")[2]
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name})" not in readme] == []


def test_the_glossary_names_only_real_checks():
    glossary = (ROOT / "docs" / "glossary.md").read_text()
    lists = re.findall(r"[Cc]hecks? ((?:`\w+`(?:, )?)+)", glossary)
    names = set(re.findall(r"\w+", " ".join(lists)))
    assert len(names) > 15
    assert names <= {*CHECKS, "error_rates"}


def test_each_check_has_its_recipe():
    recipes = (ROOT / "docs" / "recipes.md").read_text().partition("## When a check")[2]
    checks = re.findall(
        r"^\| `(\w+)`", (ROOT / "docs" / "checks.md").read_text().partition("## Your own")[0], re.MULTILINE
    )
    assert len(checks) > 30
    assert [name for name in checks if f"`{name}`" not in recipes] == []
