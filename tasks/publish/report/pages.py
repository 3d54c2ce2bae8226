"""HTML from templates. Pages hold no script and fetch nothing, and every value in them is escaped."""

import re
from datetime import date, datetime, time
from functools import cache

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from liftsift import formats
from liftsift.results import Results
from liftsift.tasks.publish.report import affected, charts, gains, parts, scorecard, trees
from liftsift.tasks.publish.report.days import day_charts
from liftsift.tasks.publish.report.heat_map import heat_map

REPORT_FILE = "report.html"
SECTIONS = (
    "verdicts",
    "doubts",
    "scorecard",
    "parts",
    "trend",
    "affected",
    "forests",
    "posteriors",
    "sensitivity",
    "estimates",
    "multiplicity",
    "weighting",
    "checks",
    "methods",
    "provenance",
)


def report_page(results: Results) -> str:
    return _report("report.html", results)


def report_fragment(results: Results) -> str:
    """The report as an element to place in another page, such as a notebook. Its styles apply only within it."""
    return _report("fragment.html", results)


def render(template: str, **context: object) -> str:
    return _environment().get_template(template).render(context)


def moment_text(moment: datetime) -> str:
    if moment.time() == time.max:
        return f"the end of {day_text(moment)} {moment.year} {moment:%Z}"
    return f"{day_text(moment)} {moment:%Y, %H:%M %Z}"


def day_text(day: date) -> str:
    return f"{day.day} {day:%b}"


def spec_text(spec: dict[str, object]) -> str:
    return yaml.safe_dump(spec, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _with_code(message: str) -> Markup:
    """Messages name the spec's keys in backticks."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(message))))


def _report(template: str, results: Results) -> str:
    cards = scorecard.scorecard(results)
    return render(
        template,
        sections=SECTIONS,
        results=results,
        cards=cards,
        axis_of=charts.Axis.of,
        day_charts=day_charts(results),
        trends=charts.trends(results.trend, cards),
        ages=charts.trends(results.days_since_exposure, cards),
        parts=parts,
        comparisons=gains.comparisons(results) if results.valid else [],
        stories=affected.stories(results),
        groves=trees.groves(results),
        heat=heat_map(results),
        coverage=scorecard.coverage(results),
        spec_text=spec_text(results.spec),
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("liftsift.tasks.publish.report.templates", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"formats": formats, "words": scorecard}
    environment.filters |= {"moment": moment_text, "day": day_text, "code": _with_code}
    return environment
