"""The spec's JSON Schema, for editors. `make schema` writes it to docs/spec.schema.json."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from liftsift.spec.expectations.expectation import IGNORED
from liftsift.spec.expectations.suite_files import Suite
from liftsift.spec.experiment import Spec


def json_schema() -> dict[str, Any]:
    schema = Spec.model_json_schema()
    # An entry may change only some keys of an included one, or be empty to remove it.
    del schema["$defs"]["EventSource"]["required"]
    for key in ("metrics", "events"):
        entries = schema["properties"][key]
        entries["additionalProperties"] = {"anyOf": [entries["additionalProperties"], {"type": "null"}]}
    _allow_suites(schema)
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema}


def _allow_suites(schema: dict[str, Any]) -> None:
    expectation, suite = schema["$defs"]["Expectation"], Suite.model_json_schema()
    expectation["properties"] |= {key: {} for key in ("expectation_type", *sorted(IGNORED))}
    expectation["anyOf"] = [{"required": [key]} for key in (*expectation.pop("required"), "expectation_type")]
    schema["$defs"] |= {**suite.pop("$defs", {}), "Suite": suite}
    entries = schema["properties"]["expectations"]
    whole = {"type": "object", "required": ["expectations"]}
    one = [entries.pop("items"), {"$ref": "#/$defs/Suite"}, {"type": "string"}, whole]
    entries["anyOf"] = [{"type": entries.pop("type"), "items": {"anyOf": one}}, *one]


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=2))
