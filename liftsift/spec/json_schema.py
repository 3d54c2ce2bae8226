"""Builds the spec's JSON Schema, which editors use for completion. `make schema` writes docs/spec.schema.json."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from liftsift.spec.expectations.expectation import IGNORED
from liftsift.spec.expectations.suite_files import Suite
from liftsift.spec.experiment import Spec


def json_schema() -> dict[str, Any]:
    """Return the JSON Schema of a spec file, including the shorthand that loading expands before validation."""
    schema = Spec.model_json_schema()
    # An entry may override only some keys of an included entry, or be empty to remove that entry.
    del schema["$defs"]["EventSource"]["required"]
    for key in ("metrics", "events"):
        entries = schema["properties"][key]
        entries["additionalProperties"] = {"anyOf": [entries["additionalProperties"], {"type": "null"}]}
    _allow_suites(schema)
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema}


def _allow_suites(schema: dict[str, Any]) -> None:
    """Extend the schema, in place, so that `expectations` also accepts suites and what Great Expectations exports."""
    expectation, suite = schema["$defs"]["Expectation"], Suite.model_json_schema()
    expectation["properties"] |= {key: {} for key in ("expectation_type", *sorted(IGNORED))}
    expectation["anyOf"] = [{"required": [key]} for key in (*expectation.pop("required"), "expectation_type")]
    schema["$defs"] |= {**suite.pop("$defs", {}), "Suite": suite}
    entries = schema["properties"]["expectations"]
    inline_suite = {"type": "object", "required": ["expectations"]}
    entry_forms = [entries.pop("items"), {"$ref": "#/$defs/Suite"}, {"type": "string"}, inline_suite]
    entries["anyOf"] = [{"type": entries.pop("type"), "items": {"anyOf": entry_forms}}, *entry_forms]


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=2))
