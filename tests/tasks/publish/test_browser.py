"""The pages in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from arm_tables import arm_table
from liftsift.results import Results
from liftsift.tasks.publish import publish
from people import people
from support import analyze_table, command, unavailable, unit_table

FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        unavailable("there is no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture(scope="module")
def pages(browser, tmp_path_factory):
    out = tmp_path_factory.mktemp("readouts")
    assert command("demo --direct --out", out).exit_code == 0
    long = "<img src=x onerror=alert(1)>" + "W" * 80
    table = unit_table(effect=1).replace({"b": long}).assign(flat=0)
    metrics = {long: {"column": "y"}, "flat": {"column": "flat"}}
    wide = people(effect=lambda t: 3 * (t.country == "DE")).replace({"DE": long}).rename(columns={"country": long})
    explored = analyze_table(
        wide, {long: {"column": "y", "forest": {"trees": 10}}}, segments=[long], factors=[long, "age"]
    )
    awkward = analyze_table(table, metrics, name=long, allocation={"a": 3, long: 1})
    folder = publish(Results.model_validate(awkward), out)
    arm_table(arms=("control", long)).assign(label=long).to_csv(out / "tests.csv", index=False)
    assert command("portfolio --direct --out", out, out / "tests.csv").exit_code == 0
    return {
        "demo": next(out.glob("demo/*/report.html")),
        "awkward": folder / "report.html",
        "explored": publish(Results.model_validate(explored), out) / "report.html",
        "portfolio": next(out.glob("tests/*/report.html")),
        "index": out / "index.html",
    }


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.parametrize("name", ["demo", "awkward", "explored", "portfolio", "index"])
def test_a_page_loads_cleanly_and_fits_the_screen(name, width, browser, pages):
    page, problems, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", problems.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(pages[name].as_uri())
    for summary in page.locator("summary").all():
        if summary.locator("..").get_attribute("open") is None:
            summary.click()
    assert problems == []
    assert requests == [pages[name].as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_index_leads_to_a_report_whose_marks_match_its_words(browser, pages):
    page = browser.new_page()
    page.goto(pages["index"].as_uri())
    page.get_by_role("link", name="demo", exact=True).click()
    assert [section.get_attribute("id") for section in page.locator("section").all()][:2] == ["verdicts", "scorecard"]
    assert "Generated data" in page.locator("header").inner_text()
    assert page.locator("#trend figure").count() == 12

    refunds = page.locator(".card").nth(1).locator("tr", has_text="refunds")
    assert "Worse" in refunds.inner_text()
    assert refunds.locator(".bar.bad").count() == 1
    zero, margin, point = (refunds.locator(mark).bounding_box()["x"] for mark in (".zero", ".margin", "circle"))
    assert zero < margin < point
