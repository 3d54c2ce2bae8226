"""A command's --set KEY=VALUE: any key of a spec, for a table that has no spec."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import yaml

from liftsift.errors import InputError, suggestion
from liftsift.formatting import quoted
from liftsift.spec import Metric, Source, Spec
from liftsift.spec.loading import source_at
from liftsift.spec.parsing.yaml_document import TextLoader
from liftsift.spec.sources.totals_table import TotalsSource

# A key goes to the first of these that has it. The spec's `timezone` is also its sources' default.
PLACES = {
    "source": TotalsSource.model_fields.keys() - {"path", "timezone"},
    "top": Spec.model_fields.keys() - {"totals", "units", "metrics"},
    "metric": Metric.model_fields.keys(),
}
KEYS = sorted({key for keys in PLACES.values() for key in keys})


@dataclass(frozen=True)
class Settings:
    """For the `source`, the `top` of the spec, and every `metric`."""

    source: dict[str, object] = field(default_factory=dict)
    top: dict[str, object] = field(default_factory=dict)
    metric: dict[str, object] = field(default_factory=dict)

    @classmethod
    def of(cls, pairs: Iterable[str], **options: str | None) -> "Settings":
        """`options` are keys that have a flag of their own."""
        given = dict(map(_parsed, pairs)) | {key: value for key, value in options.items() if value is not None}
        found = cls()
        for key, value in given.items():
            if not (place := next((place for place, keys in PLACES.items() if key in keys), None)):
                raise InputError(f"--set: there is no key {quoted(key)}. {suggestion(key, KEYS, what='keys')}")
            getattr(found, place)[key] = value
        return found

    @property
    def of_any_source(self) -> dict[str, object]:
        return {key: value for key, value in self.source.items() if key in Source.model_fields}

    def source_at(self, path: str) -> Source:
        """As far as it can be described before it is looked at."""
        return source_at(path, **{key: value for key, value in self.of_any_source.items() if key != "experiment"})

    def text(self, key: str) -> str | None:
        value = (self.source | self.top).get(key)
        return None if value is None else str(value)


def how_to_set(advice: str) -> str | None:
    """For advice that names a key of a spec, to someone who has none."""
    key = next((word for word in re.findall(r"`(\w+)[`:]", advice) if word in KEYS), None)
    return key and f"With no spec, give a key as an option: --set {key}=VALUE."


def _parsed(pair: str) -> tuple[str, object]:
    key, equals, value = pair.partition("=")
    if not equals:
        raise InputError(f"--set {quoted(pair)}: write a key and its value, as in --set delimiter=';'.")
    try:
        return key.strip(), TextLoader(value).get_single_data() if value.startswith(("[", "{")) else value
    except yaml.YAMLError:
        raise InputError(f"--set {quoted(pair)}: this is not a list or a mapping as YAML writes them.") from None
