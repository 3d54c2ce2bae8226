"""The spec's JSON Schema, for editors. `make schema` writes it to docs/spec.schema.json."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from liftsift.spec.model import Spec


def json_schema() -> dict[str, Any]:
    schema = Spec.model_json_schema()
    # An entry may change only some keys of an included one, or be empty to remove it.
    del schema["$defs"]["EventSource"]["required"]
    for key in ("metrics", "events"):
        entries = schema["properties"][key]
        entries["additionalProperties"] = {"anyOf": [entries["additionalProperties"], {"type": "null"}]}
    schema["$defs"]["Expectation"]["properties"]["kwargs"] = {"type": "object"}
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema}


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=2))
