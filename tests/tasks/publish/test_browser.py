"""The pages in headless Chromium."""

import shutil
from urllib.parse import unquote, urlsplit

import numpy as np
import pandas as pd
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from arm_tables import arm_table
from heterogeneous_units import people
from liftsift.demo.simulated_shop import true_lifts
from liftsift.results import Results, read_results
from liftsift.tasks.publish import publish, report_page, update_index
from support import analyze_table, command, unavailable, unit_table, write_spec

pytestmark = pytest.mark.slow

FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]
# The narrower and the shorter of the two paper sizes, in pixels, less margins of a centimetre.
A4_WIDTH, LETTER_HEIGHT = 718, 980
HOSTILE = "</script><img src=x onerror=alert(1)>'\"" + "W" * 70
MEASURES = ("effect", "lift", "ci_", "fcr_", "mean", "share", "slope", "variance_removed")
CLIPPED_TABLES = """[...document.querySelectorAll("table")]
    .filter((table) => table.scrollWidth > table.parentElement.clientWidth + 1).map((table) => table.className)"""
BROKEN_NUMBERS = r"""() => {
    const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), broken = [], range = new Range();
    for (let text; (text = texts.nextNode()); )
        for (const match of text.data.matchAll(/[−+][€$]?\d+/g)) {
            range.setStart(text, match.index);
            range.setEnd(text, match.index + match[0].length);
            const bottoms = new Set([...range.getClientRects()].map((box) => Math.round(box.bottom)));
            if (bottoms.size > 1) broken.push(text.data);
        }
    return broken;
}"""
WIDTHS = pytest.mark.parametrize("width", [1280, 360])


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        unavailable("there is no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


def hostile_log(out):
    """Publish a readout with a ramp, a funnel, a split and an activation, and HOSTILE in every name."""
    rng, number = np.random.default_rng(0), np.arange(3000)
    at = pd.Timestamp("2026-03-01") + pd.to_timedelta(number * 200, "s")
    arm = np.where(rng.random(3000) < np.where(number < 1000, 0.2, 0.5), HOSTILE, f"c{HOSTILE}")
    pd.DataFrame({"id": number, "arm": arm, "at": at}).to_csv(out / "units.csv", index=False)
    who = rng.integers(3000, size=9000)
    log = {"id": who, "at": at[who] + pd.to_timedelta(rng.uniform(0, 4, 9000), "D"), "x": rng.gamma(2, 5, 9000)}
    pd.DataFrame(log | {HOSTILE: rng.choice([HOSTILE, "plain"], 9000)}).to_csv(out / "log.csv", index=False)
    events, labelled = {"events": HOSTILE}, {"label": f"l{HOSTILE}", "unit": HOSTILE}
    spec = {
        "name": f"log {HOSTILE}",
        "description": HOSTILE,
        "units": {"path": "units.csv", "id": "id", "variant": "arm", "time": "at", "noun": HOSTILE},
        "events": {HOSTILE: {"path": "log.csv", "id": "id", "time": "at"}},
        "control": f"c{HOSTILE}",
        "activation": events,
        "end": "2026-03-30",
        "metrics": {
            HOSTILE: events | labelled | {"aggregate": "sum", "column": "x", "by": HOSTILE},
            f"f{HOSTILE}": labelled | {"funnel": [events, events | {"where": "x > 9"}]},
        },
    }
    done = command("run --direct --as-of 2026-03-09 --out", out, write_spec(out / "log.yaml", spec))
    assert done.exit_code == 0, done.stderr
    return next(out.glob("log-*/*/report.html"))


def multiplied(results, metrics, variants):
    """Copy the demo's revenue in one_page into this many metrics and variants, with slightly different numbers."""
    document, rng = results.model_dump(), np.random.default_rng(0)

    def copies(row):
        names = [{"metric": f"metric {n}", "label": None} for n in range(metrics)] if "metric" in row else [{}]
        arms = [{"variant": f"arm {n}"} for n in range(variants)] if row.get("variant") == "one_page" else [{}]
        for name in names if row.get("metric", "revenue") == "revenue" and row.get("variant") != "upsell" else ():
            for arm in arms:
                sizes = {key: row[key] * rng.uniform(0.9, 1) for key in row if row[key] and key.startswith(MEASURES)}
                yield row | sizes | name | arm

    tables = {key: rows for key, rows in document.items() if isinstance(rows, list) and key not in ("daily", "family")}
    document |= {key: [copy for row in rows for copy in copies(row)] for key, rows in tables.items()}
    document["family"] = [copy for row in document["family"] for copy in copies(row)]
    document["testing"]["correlation"] = rng.uniform(size=[metrics * variants] * 2).round(2).tolist()
    document["spec"]["metrics"] = {f"metric {n}": document["spec"]["metrics"]["revenue"] for n in range(metrics)}
    return Results.model_validate(document | {"experiment": "many"})


@pytest.fixture(scope="module")
def pages(browser, tmp_path_factory):
    out = tmp_path_factory.mktemp("readouts")
    demo = command("demo --direct --out", out)
    (out / "demo.txt").write_text(demo.stdout)
    table = unit_table(effect=1).replace({"b": HOSTILE}).assign(flat=0)
    metrics = {HOSTILE: {"column": "y"}, "flat": {"column": "flat"}}
    wide = (
        people(effect=lambda t: 3 * (t.country == "DE")).replace({"DE": HOSTILE}).rename(columns={"country": HOSTILE})
    )
    forest = {HOSTILE: {"column": "y", "forest": {"trees": 10}}}
    explored = analyze_table(wide, forest, segments=[HOSTILE], factors=[HOSTILE, "age"])
    invalid = analyze_table(table, metrics, name=HOSTILE, allocation={"a": 3, HOSTILE: 1})
    arm_table(arms=("control", HOSTILE)).assign(label=HOSTILE).to_csv(out / "tests.csv", index=False)
    assert command("portfolio --direct --out", out, out / "tests.csv").exit_code == 0
    paths = {
        "demo": (report := next(out.glob("demo/*/report.html"))),
        "invalid": publish(Results.model_validate(invalid), out) / "report.html",
        "explored": publish(Results.model_validate(explored), out) / "report.html",
        "log": hostile_log(out),
        "many": publish(multiplied(read_results(report.parent), 200, 4), out) / "report.html",
        "portfolio": next(out.glob("tests/*/report.html")),
        "index": out / "index.html",
        "history": out / "@history" / "demo.html",
        "metric": out / "@metrics" / "revenue.html",
    }
    assert command("decide demo --ship one_page --out", out, "--why", HOSTILE, "--by", HOSTILE).exit_code == 0
    team = tmp_path_factory.mktemp("programme")
    assert command("demo --programme --direct --out", team).exit_code == 0
    for day in ("2026-04-04", "2026-04-11"):
        assert command(f"run --direct --as-of {day} --out", team, team / "demo-programme" / "specs").exit_code == 0
    assert command("portfolio --direct --out", team, team).exit_code == 0
    paths |= {
        "programme": team / "index.html",
        "interacting": max(team.glob("banner/*/report.html")),
        "totals": max(team.glob("portfolio/*/report.html")),
    }
    update_index(out)
    return paths


@pytest.fixture
def visit(browser, pages):
    """Yield a function that opens a page. The test fails if a page logs anything, or fetches anything but a page."""
    problems, requests, contexts = [], [], []

    def visit(name, width=1280, fragment="", **options):
        contexts.append(browser.new_context(viewport={"width": width, "height": 800}, **options))
        page = contexts[-1].new_page()
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(pages[name].as_uri() + fragment)
        return page

    yield visit
    for context in contexts:
        context.close()
    assert problems == []
    published = {str(path) for site in ("index", "programme") for path in pages[site].parent.rglob("*.html")}
    assert {unquote(urlsplit(url).path) for url in requests} <= published


def names(page):
    return page.locator("[data-keys]:visible").evaluate_all("rows => rows.map(row => row.dataset.name)")


@WIDTHS
@pytest.mark.parametrize(
    "name",
    [
        "demo",
        "invalid",
        "explored",
        "log",
        "portfolio",
        "index",
        "history",
        "metric",
        "programme",
        "interacting",
        "totals",
    ],
)
def test_a_page_opens_fits_the_screen_and_is_accessible(name, width, visit):
    page = visit(name, width)
    page.evaluate("document.querySelectorAll('details').forEach(details => details.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("img").count() == 0
    assert page.evaluate(CLIPPED_TABLES) == page.evaluate(BROKEN_NUMBERS) == []
    # The demo's details are many and alike, and take the checker long.
    page.evaluate("document.querySelectorAll('.metric:nth-child(n+5)').forEach(details => details.open = false)")
    violations = Axe().run(page).response["violations"]
    serious = [violation for violation in violations if violation["impact"] in ("serious", "critical")]
    assert [(violation["id"], violation["nodes"][0]["html"][:200]) for violation in serious] == []


@WIDTHS
def test_the_scorecard_is_searched_and_sorted(width, visit):
    page = visit("demo", width)
    given, change = names(page), page.get_by_role("button", name="Change")
    change.click()
    falling = names(page)
    assert (falling[0], falling[-1]) == ("refunds", "load_p90")
    change.click()
    assert names(page) == falling[::-1]
    change.click()
    assert names(page) == given
    page.get_by_role("button", name="Result").click()
    assert names(page)[0] == "refunds"
    page.get_by_role("searchbox").fill("ORDER secondary")
    assert (sorted(names(page)), page.get_by_role("status").inner_text()) == (["order_value", "orders"], "2 of 7")
    page.locator("#affected").get_by_role("link", name="Revenue").first.click()
    expect(page.locator("#metric-1").get_by_text("By days since exposure")).to_be_visible()


@WIDTHS
def test_the_index_puts_problems_first_and_is_searched_and_sorted(width, visit):
    page = visit("index", width)
    assert page.locator("section").first.get_attribute("id") == "attention"
    assert "failed validation" in page.locator("#attention p").first.inner_text()
    page.get_by_role("button", name="Experiment").click()
    assert names(page) == [HOSTILE, "demo", "experiment", f"log {HOSTILE}", "many"]
    search = page.get_by_role("searchbox", name="Search experiments")
    search.fill("<img running")
    assert names(page) == [f"log {HOSTILE}"]
    search.fill("upsell")
    lift = page.locator(".experiment:visible .good b").first.inner_text()
    page.locator("#experiments").get_by_role("link", name="demo", exact=True).click()
    assert page.locator(".metric .change b").first.inner_text() == lift


@WIDTHS
def test_two_hundred_metrics_in_five_arms_stay_small_and_each_still_opens(width, visit, pages):
    assert pages["many"].stat().st_size < 3_000_000
    page = visit("many", width)
    assert "788 more comparisons had findings" in page.locator("#affected").inner_text()
    page.get_by_role("button", name="Metric").first.dblclick()
    assert names(page)[:2] == ["metric 199", "metric 198"]
    page.get_by_role("searchbox").fill("metric 199")
    (row := page.locator("[data-name='metric 199']")).locator("summary").click()
    expect(row.locator("figure")).to_have_count(10)
    assert row.locator(".subgroups").count() == 8
    results = read_results(pages["many"].parent)
    uncompressed = page.context.new_page()
    only_it = results.model_copy(update={"metrics": results.metrics[-1:], "family": []})
    uncompressed.set_content(report_page(only_it))
    assert row.locator(".detail").inner_html() == uncompressed.locator(".detail").inner_html()


def test_the_first_screen_answers_and_the_rest_reads_and_prints_without_scripts(visit):
    page = visit("demo", java_script_enabled=False)
    for part in ("#verdicts", "#warnings", "#metric-1"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] <= 800
    assert "more per customer" in page.locator("#metric-1").inner_text()
    expect(page.get_by_role("searchbox")).to_be_hidden()
    page.locator("#metric-1 > summary").click()
    assert page.locator("#metric-1 figure:visible").count() == 6

    upsell = page.locator("[data-name=refunds] .line").nth(1)
    zero, margin, point = (upsell.locator(mark).bounding_box()["x"] for mark in (".zero", ".margin", "circle"))
    assert ("Worse" in upsell.inner_text(), upsell.locator(".bar.bad").count(), zero < margin < point) == (
        True,
        1,
        True,
    )
    page.emulate_media(media="print")
    assert page.locator("[data-name=joined_club] .breakdown").first.bounding_box()["height"] > 50


@WIDTHS
def test_the_site_leads_from_the_index_through_runs_and_metrics_and_back(width, visit):
    page = visit("programme", width)
    assert "liftsift decide banner --ship new" in page.locator("#awaiting").inner_text()
    page.get_by_role("searchbox").fill("portfolio")
    assert page.locator(".experiment:visible b").all_inner_texts() == ["portfolio"]
    page.get_by_role("searchbox").fill("discovery hints")
    assert names(page) == ["tooltips"]
    page.locator("#experiments").get_by_role("link", name="tooltips").click()
    expect(page.locator("header")).to_contain_text("11 Apr")
    page.go_back()
    expect(page.get_by_role("searchbox")).to_have_value("discovery hints")
    assert names(page) == ["tooltips"]
    page.go_forward()
    for day in ("4 Apr", "28 Mar"):
        page.get_by_role("link", name="Previous run").click()
        expect(page.locator("header")).to_contain_text(day)
    expect(page.locator("#verdicts")).to_contain_text("Futile")
    page.get_by_role("link", name="All runs").click()
    expect(page.locator("#runs li")).to_have_count(3)
    page.get_by_role("link", name="All experiments").click()
    page.locator("#metrics").get_by_role("link", name="Orders").click()
    expect(page.locator(".experiment")).to_have_count(5)
    page.get_by_role("link", name="search", exact=True).click()
    expect(page.locator("[data-name=orders]")).to_have_attribute("open", "")


@pytest.mark.parametrize("fragment", ["#metric=metric+199&variant=arm+2", "#metric%20199"])
def test_a_link_opens_a_metric_even_if_it_is_compressed(fragment, visit):
    row = visit("many", fragment=fragment).locator("[data-name='metric 199']")
    expect(
        row.get_by_role("heading", name="arm 2") if "variant" in fragment else row.locator("> summary")
    ).to_be_in_viewport()
    expect(row.locator(".subgroups").first).to_be_visible()


def test_a_metrics_table_is_saved_with_its_numbers_and_text_as_text(visit, pages):
    page = visit("log")
    page.locator("#metric-1 > summary").click()
    with page.expect_download() as download:
        page.locator("#metric-1").get_by_role("link", name="Save as CSV").click()
    saved = pd.read_csv(download.value.path())
    rows = [row for row in read_results(pages["log"].parent).effects if row.metric == HOSTILE]
    assert (set(saved.metric), saved.effect.tolist()) == ({HOSTILE}, pytest.approx([row.effect for row in rows]))


def test_a_time_chart_shows_a_days_values_on_hover_and_on_touch(visit, pages):
    lifts = [
        row.lift
        for row in read_results(pages["demo"].parent).trend
        if (row.metric, row.variant) == ("revenue", "one_page")
    ]
    for options, point in (({}, "hover"), ({"has_touch": True}, "tap")):
        page = visit("demo", fragment="#metric=revenue", **options)
        plot = page.locator("#metric-1").get_by_role("img", name="The lift by day").first
        getattr(plot, point)(position={"x": plot.bounding_box()["width"] * 10 / 27, "y": 20})
        expect(page.locator(".tooltip")).to_contain_text(f"12 Mar: {lifts[10]:+.1%}")


def test_printing_puts_the_whole_scorecard_on_the_first_page_and_says_what_a_search_hides(visit):
    page = visit("demo", A4_WIDTH)
    page.locator("#metric-1 > summary").click()
    page.emulate_media(media="print")
    bottoms = page.locator(".metric > summary").evaluate_all(
        "rows => rows.map((row) => row.getBoundingClientRect().bottom + scrollY)"
    )
    assert (len(bottoms), max(bottoms) < LETTER_HEIGHT) == (7, True)
    page.emulate_media(media="screen")
    page.get_by_role("searchbox").fill("order")
    page.emulate_media(media="print")
    expect(page.get_by_text("A search for “order” hides 5 of 7 rows.")).to_be_visible()


def test_the_demo_finds_what_was_planted(pages):
    results, printed = read_results(pages["demo"].parent), (pages["index"].parent / "demo.txt").read_text()
    for row in (row for row in results.effects if row.headline):
        assert row.lift == pytest.approx(true_lifts()[row.variant][row.metric], abs=3 * row.lift_se)
    assert [decision.verdict for decision in results.decisions] == ["ship", "do_not_ship"]
    for words in ("True lift", "Found: a change in the traffic split.", "Found: country BR.", "Found: connection."):
        assert words in printed
    removed = {row.estimator: row.variance_removed for row in results.sensitivity if row.metric == "revenue"}
    assert removed["weighted"] > removed["adjusted"] + 0.1
