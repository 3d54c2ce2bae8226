"""Format the verdicts and scorecards for a terminal.

Everything is passed to Rich as `Text`, so that no name from the data is read as markup.
"""

import io
from collections.abc import Iterator

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from liftsift.formatting import escape_control_characters
from liftsift.results import Check, Results, Status
from liftsift.tasks.publish.report.html_pages import format_timestamp
from liftsift.tasks.publish.report.labels import analysis_label, check_heading
from liftsift.tasks.publish.report.sections.best_variant import describe_ranking
from liftsift.tasks.publish.report.sections.heterogeneity import HeterogeneityView, heterogeneity_views
from liftsift.tasks.publish.report.sections.interactions import summarise_interactions
from liftsift.tasks.publish.report.sections.scorecard import (
    Scorecard,
    Tone,
    build_scorecards,
    checks_to_highlight,
    confidence_level,
    filter_notes,
    method_notes,
)
from liftsift.tasks.publish.report.sections.time_to_power import describe_time_to_power

TONE_STYLES: dict[Tone, str] = {"good": "green", "bad": "red", "caution": "yellow", "neutral": ""}
STATUS_STYLES: dict[Status, str] = {"pass": "green", "warn": "yellow", "fail": "bold red"}


def as_renderable(results: Results) -> RenderableType:
    return Group(*_readout_blocks(results))


def as_text(results: Results) -> str:
    return plain_text(as_renderable(results))


def plain_text(content: RenderableType) -> str:
    """Render Rich content 100 columns wide, without colour."""
    text = io.StringIO()
    Console(file=text, width=100, color_system=None, force_jupyter=False).print(content)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def check_line(check: Check) -> Text:
    return Text.assemble(
        (f"{escape_control_characters(check_heading(check))}. ", STATUS_STYLES[check.status]),
        escape_control_characters(check.message),
    )


def new_table(text_columns: list[str], number_columns: list[str]) -> Table:
    """Return an empty table with left-aligned text columns, followed by right-aligned number columns."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for title in (*text_columns, *number_columns):
        table.add_column(title, justify="left" if title in text_columns else "right", overflow="fold")
    return table


def _readout_blocks(results: Results) -> Iterator[RenderableType]:
    heading = f": {analysis_label(results.look)}, as of {format_timestamp(results.as_of)}"
    yield Text.assemble((escape_control_characters(results.experiment), "bold"), heading)
    if results.description:
        yield Text(escape_control_characters(" ".join(results.description.split())))
    yield from (Text(escape_control_characters(note)) for note in filter_notes(results))
    for check in checks_to_highlight(results.checks):
        yield Text()
        yield check_line(check)
    if notice := summarise_interactions(results):
        yield Text(f"\n{escape_control_characters(notice)}", "yellow")
    if ranking := describe_ranking(results):
        yield Text(f"\n{escape_control_characters(ranking)}", "bold")
    heterogeneity = heterogeneity_views(results)
    for card in build_scorecards(results):
        yield Text()
        yield from _variant_blocks(card, results, heterogeneity)
    if notes := method_notes(results):
        yield Text(f"\n{escape_control_characters(' '.join(notes))}", "dim")


def _variant_blocks(
    card: Scorecard, results: Results, heterogeneity: list[HeterogeneityView]
) -> Iterator[RenderableType]:
    yield Text.assemble(
        (f"{card.verdict}: {escape_control_characters(card.decision.variant)}", f"bold {TONE_STYLES[card.tone]}"),
        f" ({card.sample_sizes} in {escape_control_characters(results.control)})",
    )
    yield Text(escape_control_characters(card.decision.why))
    for sentence in describe_time_to_power(results, card):
        yield Text(escape_control_characters(sentence))
    yield _scorecard_table(card, results)
    for line in card.lines:
        if note := ". ".join(filter(None, (line.sample_sizes, line.note))):
            yield Text(f"{escape_control_characters(line.metric.title)}: {note.removesuffix('.')}.", "dim")
    for view in heterogeneity:
        if view.variant == card.decision.variant:
            for finding in view.findings:
                yield Text(escape_control_characters(f"{view.metric.title}: {finding}"))


def _scorecard_table(card: Scorecard, results: Results) -> Table:
    table = new_table(["Metric"], ["Control", "Variant", "Change", f"{confidence_level(results)} CI"])
    table.add_column("Result", overflow="fold")
    for line in card.lines:
        result = Text.assemble((line.result, TONE_STYLES[line.tone]))
        if line.guardrail_label or line.metric.role != "primary":
            result.append(f"; {line.guardrail_label or line.metric.role}")
        numbers = (line.control, line.treatment, line.change, line.interval)
        table.add_row(Text(escape_control_characters(line.metric.title)), *map(Text, numbers), result)
    return table
