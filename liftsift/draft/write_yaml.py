"""An outline, written out as YAML with comments on what to check."""

import textwrap
from collections.abc import Callable, Iterable, Iterator

from liftsift.draft.cli_overrides import Settings
from liftsift.draft.spec_outline import LOG, Line, Outline
from liftsift.formatting import listing, printable, quoted
from liftsift.spec.fixes import Mend, as_yaml
from liftsift.spec.parsing.field_types import likely_control

Mends = list[tuple[Mend, str]]

WIDTH = 116


def draft_text(outline: Outline, name: str, settings: Settings, mends: Mends, seen_from: Callable[[str], str]) -> str:
    """`seen_from` gives a path as the spec should have it."""
    source = _with(outline.source, settings.source, seen_from)
    shared = {key: value for key, value in settings.of_any_source.items() if key != "experiment"}
    top = _with([Line("name", name)], {k: v for k, v in settings.top.items() if k != "control"}, seen_from)
    lines = [
        "# A draft by `liftsift init`. Every line is a guess, so read it before you rely on the readout.",
        *_section(top, []),
        "",
        f"{outline.section}:",
        *_section(source, mends, outline.section),
    ]
    if outline.log:
        lines += ["", "events:", f"  {LOG}:", *_section(_with(outline.log, shared, seen_from), mends, "events", LOG)]
    if outline.variants:
        lines += _design(outline, settings, mends)
    lines += [
        "",
        "# Metrics are primary, and higher is better, unless they say otherwise:",
        "#   role: secondary | guardrail     better: lower     margin: 5%"
        + "     cap: p99" * (outline.section == "units"),
        *(line for remark in outline.remarks for line in _comment(remark)),
        "metrics:" if outline.metrics else "metrics: {}  # No column makes a metric.",
        *_metrics(outline, settings, mends),
    ]
    return "\n".join(lines)


def control_of(variants: list[str], settings: Settings) -> str:
    return settings.text("control") or likely_control(variants) or next(iter(variants), "control")


def _design(outline: Outline, settings: Settings, mends: Mends) -> Iterator[str]:
    variants = listing(map(quoted, outline.variants))
    yield from (
        "",
        f"control: {as_yaml(control_of(outline.variants, settings))}  # Check this. The variants are {variants}.",
    )
    if "allocation" not in settings.top:
        yield from (
            "",
            "# Declare the planned split, and a mismatch will make the readout invalid rather than only warn.",
        )
        yield f"# allocation: {as_yaml(dict.fromkeys(outline.variants, 1))}"
    yield from _mended([each for each in mends if each[0].key not in settings.top])
    if "min_duration" not in settings.top:
        yield ""
        yield "min_duration: 7d  # No verdict to ship in the first week, counted from `start` or the first exposure."


def _with(lines: Iterable[Line], given: dict[str, object], seen_from: Callable[[str], str]) -> list[Line]:
    found = {line.key: line for line in lines}
    found |= {key: Line(key, value) for key, value in given.items() if key not in found or _differs(found[key], value)}
    if "path" in found:
        found["path"] = Line("path", seen_from(str(found["path"].value)), "Relative to this file.")
    return list(found.values())


def _differs(line: Line, value: object) -> bool:
    return line.is_offered or line.value != value


def _section(lines: list[Line], mends: Mends, *path: str) -> Iterator[str]:
    indent, mended = "  " * len(path), {mend.key for mend, _ in mends if mend.path == path}
    for line in (each for each in lines if each.key not in mended):
        if line.value is None:
            yield from _comment(line.comment, indent)
        else:
            comment = f"  # {printable(line.comment)}" * bool(line.comment)
            yield f"{indent}{'# ' * line.is_offered}{line.key}: {as_yaml(line.value)}{comment}"
    yield from _mended(mends, *path)


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(printable(text), WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def _mended(mends: Mends, *path: str) -> Iterator[str]:
    """What only the user can confirm is left as a comment."""
    indent = "  " * len(path)
    for mend, seen in (each for each in mends if each[0].path == path):
        yield from _comment(seen, indent)
        yield f"{indent}{'# ' * mend.guess}{mend.line}"


def _metrics(outline: Outline, settings: Settings, mends: Mends) -> Iterator[str]:
    for name, own in outline.metrics.items():
        keys = own | settings.metric
        if any(mend.path == ("metrics", name) for mend, _ in mends):
            yield f"  {as_yaml(name)}:"
            yield from _section([Line(*each) for each in keys.items()], mends, "metrics", name)
        else:
            yield f"  {as_yaml(name)}: {as_yaml(keys)}"
