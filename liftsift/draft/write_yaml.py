"""Writes a spec outline as YAML, with comments that say what the user should check."""

import textwrap
from collections.abc import Callable, Iterable, Iterator

from liftsift.draft.cli_overrides import SpecOverrides
from liftsift.draft.spec_outline import EVENT_LOG_NAME, SpecLine, SpecOutline
from liftsift.draft.suggested_fixes import SuggestedFix
from liftsift.formatting import escape_control_characters, join_names, normalize_name, quote
from liftsift.spec.fixes import fixes_to_yaml
from liftsift.spec.parsing.field_types import guess_control
from liftsift.tasks.ingest.column_purpose_by_name import NO_VALUE

COMMENT_WIDTH = 116
INDENT = "  "


def render_draft(
    outline: SpecOutline,
    name: str,
    overrides: SpecOverrides,
    fixes: list[SuggestedFix],
    rewrite_path: Callable[[str], str],
) -> str:
    """Return the YAML text of a draft spec. `rewrite_path` converts a data path to its form in the spec."""
    top_level_overrides = {key: value for key, value in overrides.top_level.items() if key != "control"}
    top_level = _apply_overrides([SpecLine("name", name)], top_level_overrides, rewrite_path)
    source = _apply_overrides(outline.source, overrides.source, rewrite_path)
    lines = [
        "# Drafted by `liftsift init`. Every line is a guess from your data, so check it before you trust the results.",
        *_render_section(top_level, fixes=[], section=()),
        "",
        f"{outline.source_section}:",
        *_render_section(source, fixes, (outline.source_section,)),
    ]
    if outline.event_log:
        event_log = _apply_overrides(outline.event_log, overrides.common_source_keys, rewrite_path)
        lines += ["", "events:", f"{INDENT}{EVENT_LOG_NAME}:"]
        lines += _render_section(event_log, fixes, ("events", EVENT_LOG_NAME))
    if outline.variants:
        lines += _render_design(outline, overrides, fixes)
    if "compare_estimators" not in overrides.top_level:
        lines += ["", "compare_estimators: primary  # Try variance weighting only on primary metrics. `all` is slower."]
    lines += _render_metrics(outline, overrides, fixes)
    return "\n".join(lines)


def choose_control(variants: list[str], overrides: SpecOverrides) -> str:
    """Return the control that the user named, or else a variant that is named like one, or else the first real one."""
    real = (name for name in variants if normalize_name(name) not in NO_VALUE)
    return overrides.get_text("control") or guess_control(variants) or next(real, next(iter(variants), "control"))


def _render_design(outline: SpecOutline, overrides: SpecOverrides, fixes: list[SuggestedFix]) -> Iterator[str]:
    """Yield the lines about the experiment's design: its control, allocation, top-level fixes and minimum duration."""
    control, variants = choose_control(outline.variants, overrides), join_names(map(quote, outline.variants))
    yield ""
    yield f"control: {fixes_to_yaml(control)}  # Check that this is the control. The variants are {variants}."
    if "allocation" not in overrides.top_level:
        yield ""
        yield "# Uncomment this and enter the planned traffic split. A sample ratio mismatch (SRM) then makes the"
        yield "# readout invalid. Without it, any usual split is accepted."
        yield f"# allocation: {fixes_to_yaml(dict.fromkeys(outline.variants, 1))}"
    not_overridden = [suggestion for suggestion in fixes if suggestion.fix.key not in overrides.top_level]
    yield from _render_fixes(not_overridden, section=())
    if "min_duration" not in overrides.top_level:
        yield ""
        yield 'min_duration: 7d  # No "ship" verdict in the first week, counted from `start` or the first exposure.'


def _render_metrics(outline: SpecOutline, overrides: SpecOverrides, fixes: list[SuggestedFix]) -> Iterator[str]:
    """Yield the `metrics` section and the comments above it. A metric takes one line, unless it has a fix."""
    yield ""
    yield "# By default a metric is primary (it decides the verdict), and higher is better. Keys that you can add:"
    yield "#   role: secondary   Report the metric, but do not decide on it."
    yield "#   role: guardrail   The metric must not get worse. Add `margin: 5%` to tolerate a loss of up to 5%."
    yield "#   better: lower     A decrease is good."
    if outline.source_section == "units":
        yield "#   cap: p99          Cap (winsorize) extreme values at the 99th percentile."
    for note in outline.metric_notes:
        yield from _wrap_comment(note)
    if outline.metrics and "role" not in overrides.metric:
        choice = f"{quote(outline.primary)} is a guess at the goal." if outline.primary else "No metric is primary yet."
        yield from _wrap_comment(f"{choice} Remove `role: secondary` from a metric to make it decide the verdict.")
    yield "metrics:" if outline.metrics else "metrics: {}  # No column looks like a metric. Add at least one."
    for name, drafted_keys in outline.metrics.items():
        role = {} if name == outline.primary else {"role": "secondary"}
        keys, section = drafted_keys | role | overrides.metric, ("metrics", name)
        if any(suggestion.fix.path == section for suggestion in fixes):
            yield f"{INDENT}{fixes_to_yaml(name)}:"
            yield from _render_section([SpecLine(key, value) for key, value in keys.items()], fixes, section)
        else:
            yield f"{INDENT}{fixes_to_yaml(name)}: {fixes_to_yaml(keys)}"


def _apply_overrides(
    lines: Iterable[SpecLine], overrides: dict[str, object], rewrite_path: Callable[[str], str]
) -> list[SpecLine]:
    """Return a section's lines with the user's values in place of the guessed ones, and with its path rewritten.

    A line that already has the user's value keeps its comment.
    """
    lines_by_key = {line.key: line for line in lines}
    for key, value in overrides.items():
        guessed = lines_by_key.get(key)
        if guessed is None or guessed.is_commented_out or guessed.value != value:
            lines_by_key[key] = SpecLine(key, value)
    if "path" in lines_by_key:
        path = rewrite_path(str(lines_by_key["path"].value))
        lines_by_key["path"] = SpecLine("path", path, "A relative path starts from this spec's folder.")
    return list(lines_by_key.values())


def _render_section(lines: list[SpecLine], fixes: list[SuggestedFix], section: tuple[str, ...]) -> Iterator[str]:
    """Yield the YAML of one section, such as ("events", "log"), then its fixes. A fix replaces its key's line."""
    indent = INDENT * len(section)
    fixed_keys = {suggestion.fix.key for suggestion in fixes if suggestion.fix.path == section}
    for line in lines:
        if line.key in fixed_keys:
            continue
        if line.value is None:
            yield from _wrap_comment(line.comment, indent)
        else:
            prefix = "# " if line.is_commented_out else ""
            comment = f"  # {escape_control_characters(line.comment)}" if line.comment else ""
            yield f"{indent}{prefix}{line.key}: {fixes_to_yaml(line.value)}{comment}"
    yield from _render_fixes(fixes, section)


def _render_fixes(fixes: list[SuggestedFix], section: tuple[str, ...]) -> Iterator[str]:
    """Yield each of a section's fixes below its reason. A fix that only the user can confirm is commented out."""
    indent = INDENT * len(section)
    for suggestion in fixes:
        if suggestion.fix.path == section:
            yield from _wrap_comment(suggestion.reason, indent)
            prefix = "# " if suggestion.fix.guess else ""
            yield f"{indent}{prefix}{suggestion.fix.line}"


def _wrap_comment(text: str, indent: str = "") -> list[str]:
    """Wrap text into YAML comment lines. Empty text gives no lines."""
    return textwrap.wrap(
        escape_control_characters(text), COMMENT_WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# "
    )
