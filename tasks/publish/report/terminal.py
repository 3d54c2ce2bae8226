"""The scorecard for a terminal. Everything is passed to Rich as Text, so that no name is read as markup."""

import io
from collections.abc import Iterator

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from liftsift.formatting import escape_control_characters
from liftsift.results import Check, Results
from liftsift.tasks.publish.report.html_pages import moment_text
from liftsift.tasks.publish.report.sections.heterogeneity import stories
from liftsift.tasks.publish.report.sections.scorecard import Card, Tone, allowances, coverage, doubts, scorecard
from liftsift.tasks.publish.report.sections.time_to_power import prospects

STYLES: dict[Tone, str] = {"good": "green", "bad": "red", "open": "yellow", "neutral": ""}
STATUSES = {"pass": ("Passed", "green"), "warn": ("Warning", "yellow"), "fail": ("Failed", "bold red")}


def as_renderable(results: Results) -> RenderableType:
    return Group(*_blocks(results))


def as_text(results: Results) -> str:
    return plain_text(as_renderable(results))


def plain_text(content: RenderableType) -> str:
    text = io.StringIO()
    Console(file=text, width=100, color_system=None, force_jupyter=False).print(content)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def check_line(check: Check) -> Text:
    label, style = STATUSES[check.status]
    return Text.assemble(
        (f"{label}: {escape_control_characters(check.name)}. ", style), escape_control_characters(check.message)
    )


def _blocks(results: Results) -> Iterator[RenderableType]:
    heading = f": {results.look} look, as of {moment_text(results.as_of)}"
    yield Text.assemble((escape_control_characters(results.experiment), "bold"), heading)
    if results.description:
        yield Text(escape_control_characters(" ".join(results.description.split())))
    for check in doubts(results.checks):
        yield Text()
        yield check_line(check)
    told = stories(results)
    for card in scorecard(results):
        yield Text()
        yield Text.assemble(
            (f"{card.verdict}: {escape_control_characters(card.decision.variant)}", f"bold {STYLES[card.tone]}"),
            f" ({card.sizes} in {escape_control_characters(results.control)})",
        )
        yield Text(escape_control_characters(card.decision.why))
        for sentence in prospects(results, card):
            yield Text(escape_control_characters(sentence))
        yield _table(card, results)
        for line in card.lines:
            if note := ". ".join(filter(None, (line.fewer, line.note))):
                yield Text(f"{escape_control_characters(line.metric.title)}: {note.removesuffix('.')}.", "dim")
        for story in told:
            for sentence in story.sentences if story.variant == card.decision.variant else ():
                yield Text(escape_control_characters(f"{story.metric.title}: {sentence}"))
    if sentences := allowances(results):
        yield Text(f"\n{escape_control_characters(' '.join(sentences))}", "dim")


def new_table(names: list[str], figures: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for title in (*names, *figures):
        table.add_column(title, justify="left" if title in names else "right", overflow="fold")
    return table


def _table(card: Card, results: Results) -> Table:
    table = new_table(["Metric"], ["Control", "Variant", "Change", f"{coverage(results)} interval"])
    table.add_column("Result", overflow="fold")
    for line in card.lines:
        role = "" if line.metric.role == "primary" else f"; {line.guardrail or line.metric.role}"
        figures = (line.control, line.treatment, line.change, line.interval)
        result = Text.assemble((line.result, STYLES[line.tone]), role)
        table.add_row(Text(escape_control_characters(line.metric.title)), *map(Text, figures), result)
    return table
