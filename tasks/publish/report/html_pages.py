"""Render HTML pages from the templates.

A page is self-contained: it fetches nothing, and can be read with its one script disabled. Every value is escaped.
"""

import base64
import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, time
from functools import cache
from urllib.parse import urlencode

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from liftsift import formatting
from liftsift.results import Results
from liftsift.tasks.publish.report import labels
from liftsift.tasks.publish.report.charts.correlation_heat_map import heat_map
from liftsift.tasks.publish.report.charts.daily_counts import daily_count_charts
from liftsift.tasks.publish.report.charts.geometry import LiftAxis
from liftsift.tasks.publish.report.charts.line_charts import format_day
from liftsift.tasks.publish.report.csv_links import effects_csv_url
from liftsift.tasks.publish.report.sections import scorecard
from liftsift.tasks.publish.report.sections.best_variant import describe_ranking
from liftsift.tasks.publish.report.sections.breakdowns import breakdown_tables
from liftsift.tasks.publish.report.sections.heterogeneity import heterogeneity_views
from liftsift.tasks.publish.report.sections.interactions import interaction_lines, summarise_interactions
from liftsift.tasks.publish.report.sections.metric_details import metric_details
from liftsift.tasks.publish.report.sections.time_to_power import describe_time_to_power
from liftsift.tasks.publish.report.size_limit import DetailBody, fit_to_size

REPORT_FILE = "report.html"
# The templates of the report's sections, in order.
SECTIONS = (
    "readout/verdicts.html",
    "shared/check_warnings.html",
    "readout/scorecard.html",
    "readout/all_exposed_units.html",
    "readout/who_was_affected.html",
    "readout/interactions.html",
    "readout/multiple_comparisons.html",
    "shared/all_checks.html",
    "readout/methods.html",
    "shared/provenance.html",
)
# The templates of the sections that open beneath a metric's row in the scorecard, in order.
DETAIL_SECTIONS = (
    "metric_detail/pairwise.html",
    "metric_detail/trends.html",
    "metric_detail/funnel_and_split.html",
    "metric_detail/subgroups.html",
    "metric_detail/forests.html",
    "metric_detail/estimates.html",
    "metric_detail/variance_weighting.html",
)
MAX_REPORT_BYTES = 2_980_000
# In a label, these would reverse the text that follows, numbers included.
DIRECTION_CONTROLS = re.compile("[\u202a-\u202e\u2066-\u2069]")


@dataclass(frozen=True)
class Navigation:
    """The URLs of the pages that a published report links to, relative to the output folder."""

    history: str
    previous_run: str | None


def report_page(results: Results, navigation: Navigation | None = None) -> str:
    """Return the report as a complete HTML document."""
    return _render_report("readout/page.html", results, navigation)


def report_fragment(results: Results) -> str:
    """Return the report as an element to embed in another page, such as a notebook. Its styles apply only within it."""
    return _render_report("readout/body.html", results, None)


def render(template: str, **context: object) -> str:
    page = _environment().get_template(template).render(context)
    return DIRECTION_CONTROLS.sub(lambda control: f"U+{ord(control[0]):04X}", page)


def format_timestamp(timestamp: datetime) -> str:
    """Return text such as "4 Mar 2026, 09:30 UTC", or "the end of 4 Mar 2026 UTC" for a day's last instant."""
    if timestamp.time() == time.max:
        return f"the end of {format_day(timestamp)} {timestamp.year} {timestamp:%Z}"
    return f"{format_day(timestamp)} {timestamp:%Y, %H:%M %Z}"


def spec_as_yaml(spec: dict[str, object]) -> str:
    return yaml.safe_dump(spec, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _backticks_to_code(message: str) -> Markup:
    """Escape a message, and turn the spec keys that it has in backticks into <code> elements."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(_keep_signs(message))))


def _keep_signs(text: str) -> Markup:
    """Escape text, and keep a line from breaking between a sign and a currency symbol, as in "−€4.47"."""
    return Markup(re.sub(r"[+−][^\s\w&]\d[\d.,]*", r'<span class="nowrap">\g<0></span>', str(escape(text))))


def metric_anchor(metric: str, variant: str | None = None) -> str:
    """Return the fragment of a report's URL that opens a metric, or its subgroups in one variant."""
    return urlencode({"metric": metric, **({} if variant is None else {"variant": variant})}, errors="replace")


def _split_first_sentence(message: str) -> tuple[str, str]:
    """Return a message's first sentence and the rest. A full stop within quotes or backticks ends no sentence."""
    match = re.match(r'((?:"[^"]*"|`[^`]*`|[^"`])*?\.) (?=[A-Z"`\d])', message)
    return (match[1], message[match.end() :]) if match else (message, "")


def _render_report(template: str, results: Results, navigation: Navigation | None) -> str:
    cards = scorecard.build_scorecards(results)
    heterogeneity = heterogeneity_views(results)
    details = metric_details(results, cards, heterogeneity)
    common = {
        "results": results,
        "several_treatments": len(cards) > 1,
        "confidence_level": scorecard.confidence_level(results),
    }
    context = common | {
        "sections": SECTIONS,
        "navigation": navigation,
        "interaction_notice": summarise_interactions(results),
        "interactions": interaction_lines(results),
        "scorecard_csv_url": effects_csv_url((line.row, line.result) for one in details for line in one.lines),
        "cards": cards,
        "ranking": describe_ranking(results),
        "filter_notes": scorecard.filter_notes(results),
        "metric_titles": {metric.metric: metric.title for metric in results.metrics},
        "details": details,
        "heterogeneity": heterogeneity,
        "describe_time_to_power": describe_time_to_power,
        "axis": LiftAxis.for_lines([line for card in cards for line in card.lines]),
        "daily_charts": daily_count_charts(results),
        "overall_tables": breakdown_tables(results, results.overall),
        "heat_map": heat_map(results),
        "spec_yaml": spec_as_yaml(results.spec),
    }
    markups = [
        render("metric_detail/body.html", **common, detail=detail, sections=DETAIL_SECTIONS) for detail in details
    ]
    # A first pass with no details measures how much room is left for them.
    skeleton = render(template, **context, bodies=[DetailBody()] * len(details), shared_lines=None)
    bodies, shared_lines = fit_to_size(markups, MAX_REPORT_BYTES - len(skeleton.encode(errors="replace")))
    return render(template, **context, bodies=bodies, shared_lines=shared_lines)


class _UnindentingLoader(PackageLoader):
    """Strips the templates' indentation, which would only make the pages larger."""

    def get_source(self, environment: Environment, template: str) -> tuple[str, str, Callable[[], bool] | None]:
        source, name, is_current = super().get_source(environment, template)
        return re.sub(r"(?m)^ +", "", source), name, is_current


@cache
def _environment() -> Environment:
    loader = _UnindentingLoader("liftsift.tasks.publish.report.templates", "")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    script = loader.get_source(environment, "shared/script.js")[0]
    environment.globals |= {
        "formatting": formatting,
        "labels": labels,
        "scorecard": scorecard,
        "metric_anchor": metric_anchor,
        "script": Markup(script),
        # The content security policy allows only the script with this hash.
        "script_digest": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    environment.filters |= {
        "timestamp": format_timestamp,
        "day": format_day,
        "code": _backticks_to_code,
        "signs": _keep_signs,
        "tooltip_lines": lambda texts: "\n".join(" ".join([str(x), *text.split()]) for x, text in texts.items()),
        "split_first_sentence": _split_first_sentence,
    }
    return environment
