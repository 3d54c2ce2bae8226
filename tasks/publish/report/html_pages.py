"""HTML from templates. Pages fetch nothing, read without their one script, and have every value escaped."""

import base64
import hashlib
import re
from collections.abc import Callable
from datetime import datetime, time
from functools import cache

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from liftsift import formatting
from liftsift.results import Results
from liftsift.tasks.publish.report.charts import geometry
from liftsift.tasks.publish.report.charts.correlation_heat_map import heat_map
from liftsift.tasks.publish.report.charts.daily_counts import day_charts
from liftsift.tasks.publish.report.charts.line_charts import day_text
from liftsift.tasks.publish.report.sections import breakdowns, heterogeneity, scorecard
from liftsift.tasks.publish.report.sections.metric_details import Body, details, fitted
from liftsift.tasks.publish.report.sections.time_to_power import prospects

REPORT_FILE = "report.html"
SECTIONS = ("verdicts", "doubts", "scorecard", "overall", "affected", "multiplicity", "checks", "methods", "provenance")
# What a metric's row opens to.
PARTS = ("trend", "parts", "subgroups", "forests", "estimates", "weighting")
MOST_BYTES = 2_900_000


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


def spec_text(spec: dict[str, object]) -> str:
    return yaml.safe_dump(spec, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _with_code(message: str) -> Markup:
    """Messages name the spec's keys in backticks."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(message))))


def _first_sentence(message: str) -> tuple[str, str]:
    """And the rest. A full stop within quotes or code ends none."""
    match = re.match(r'((?:"[^"]*"|`[^`]*`|[^"`])*?\.) (?=[A-Z"`\d])', message)
    return (match[1], message[match.end() :]) if match else (message, "")


def _report(template: str, results: Results) -> str:
    cards, stories = scorecard.scorecard(results), heterogeneity.stories(results)
    rows = details(results, cards, stories)
    shared = {"results": results, "several": len(cards) > 1, "coverage": scorecard.coverage(results)}
    context = shared | {
        "sections": SECTIONS,
        "cards": cards,
        "titles": {each.metric: each.title for each in results.metrics},
        "details": rows,
        "stories": stories,
        "prospects": prospects,
        "axis": geometry.Axis.of([line for card in cards for line in card.lines]),
        "day_charts": day_charts(results),
        "overall": breakdowns.by_variant(results, results.overall),
        "heat": heat_map(results),
        "spec_text": spec_text(results.spec),
    }
    markups = [render("detail.html", **shared, detail=each, parts=PARTS) for each in rows]
    frame = render(template, **context, bodies=[Body()] * len(rows)).encode(errors="replace")
    return render(template, **context, bodies=fitted(markups, MOST_BYTES - len(frame)))


class _Unindented(PackageLoader):
    def get_source(self, environment: Environment, template: str) -> tuple[str, str, Callable[[], bool] | None]:
        source, name, is_current = super().get_source(environment, template)
        return re.sub(r"(?m)^ +", "", source), name, is_current


@cache
def _environment() -> Environment:
    loader = _Unindented("liftsift.tasks.publish.report.templates", "")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    script = loader.get_source(environment, "script.js")[0]
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment.globals |= {
        "formats": formatting,
        "words": scorecard,
        "script": Markup(script),
        "script_digest": digest,
    }
    environment.filters |= {"moment": moment_text, "day": day_text, "code": _with_code, "opening": _first_sentence}
    return environment
