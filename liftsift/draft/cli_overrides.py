"""Parses --set KEY=VALUE and related options, which set spec keys for a data file that has no spec."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import yaml

from liftsift.errors import InputError, suggest_name
from liftsift.formatting import quote
from liftsift.spec import Metric, Source, Spec
from liftsift.spec.loading import build_source
from liftsift.spec.parsing.yaml_document import TextLoader
from liftsift.spec.sources.totals_table import TotalsSource

# A key goes to the first of these sections that has it. `timezone` goes to the top level, which sources default to.
SOURCE_KEYS = TotalsSource.model_fields.keys() - {"path", "timezone"}
TOP_LEVEL_KEYS = Spec.model_fields.keys() - {"totals", "units", "metrics"}
METRIC_KEYS = set(Metric.model_fields)
SETTABLE_KEYS = sorted(SOURCE_KEYS | TOP_LEVEL_KEYS | METRIC_KEYS)


@dataclass(frozen=True)
class SpecOverrides:
    """The spec keys that were given on the command line: for the data source, the top level, and every metric."""

    source: dict[str, object] = field(default_factory=dict)
    top_level: dict[str, object] = field(default_factory=dict)
    metric: dict[str, object] = field(default_factory=dict)

    @classmethod
    def from_options(cls, set_options: Iterable[str], **flags: str | None) -> "SpecOverrides":
        """Sort each KEY=VALUE of --set, and each key with a flag of its own (such as --variant), into its section."""
        values = dict(map(_parse_set_option, set_options))
        values |= {key: value for key, value in flags.items() if value is not None}
        overrides = cls()
        for key, value in values.items():
            if key in SOURCE_KEYS:
                overrides.source[key] = value
            elif key in TOP_LEVEL_KEYS:
                overrides.top_level[key] = value
            elif key in METRIC_KEYS:
                overrides.metric[key] = value
            else:
                hint = suggest_name(key, SETTABLE_KEYS, what="keys")
                raise InputError(f"--set: {quote(key)} is not a spec key that can be set here. {hint}")
        return overrides

    @property
    def common_source_keys(self) -> dict[str, object]:
        """The source overrides that apply to an event log as much as to a table of units, such as `delimiter`."""
        return {key: value for key, value in self.source.items() if key in Source.model_fields and key != "experiment"}

    def build_source(self, path: str) -> Source:
        """Return a source with just enough settings to open the file and look at its columns."""
        return build_source(path, **self.common_source_keys)

    def get_text(self, key: str) -> str | None:
        """Return the value of a source or top-level key as text, or None if it was not given."""
        value = (self.source | self.top_level).get(key)
        return None if value is None else str(value)


def suggest_set_option(message: str) -> str | None:
    """If an error or warning mentions a spec key, return a hint on how to set that key without a spec."""
    for word in re.findall(r"`(\w+)[`:]", message):
        if word in SETTABLE_KEYS:
            return f"To set `{word}` without a spec, add this option to the command: --set {word}=VALUE"
    return None


def _parse_set_option(option: str) -> tuple[str, object]:
    """Split KEY=VALUE into its key and value. A value that starts with a bracket or a brace is parsed as YAML."""
    key, equals_sign, value = option.partition("=")
    if not equals_sign:
        raise InputError(f"--set {quote(option)}: write a key and its value, as in --set delimiter=';'.")
    try:
        return key.strip(), TextLoader(value).get_single_data() if value.startswith(("[", "{")) else value
    except yaml.YAMLError:
        raise InputError(
            f"--set {quote(option)}: the value is not a valid YAML list or mapping. "
            "Write a list as [a, b], and a mapping as {a: 1, b: 2}."
        ) from None
