"""Loads a spec from a YAML file or a mapping, merges in the files that it includes, and validates it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from liftsift.errors import InputError
from liftsift.spec import consistency_rules
from liftsift.spec.expectations.suite_files import expand_expectations, relocate_problems
from liftsift.spec.experiment import Spec
from liftsift.spec.includes import merge_layers, read_layers
from liftsift.spec.parsing.error_messages import describe_validation_error
from liftsift.spec.parsing.yaml_document import Document, build_spec_error, read_document
from liftsift.spec.sources.table_roles import Source

SpecSource = str | os.PathLike[str] | Mapping[str, Any]


def load_spec(source: SpecSource, *, planning: bool = False) -> Spec:
    """Read and validate a spec, or raise InputError with the file, line and key of each problem.

    Paths in a mapping are relative to the working directory. With `planning`, the variant and control are optional.
    """
    path = None
    if isinstance(source, Mapping):
        document, folder, defaults = Document("spec", dict(source)), Path(), {}
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        document, folder, defaults = read_document(path), path.parent, {"name": path.stem}
    else:
        raise InputError(f"A spec must be a path or a mapping, not a {type(source).__name__}.")
    layers = read_layers(document, folder)
    content, documents = {**defaults, **merge_layers(layers)}, [layer.document for layer in reversed(layers)]
    latest = next((layer for layer in reversed(layers) if "expectations" in layer.document.content), layers[-1])
    expectations = expand_expectations(latest.document, folder / latest.folder)
    content["expectations"] = [expectation.content for expectation in expectations]
    try:
        spec = Spec.model_validate(content)
    except ValidationError as error:
        problems = describe_validation_error(error, Spec)
        raise build_spec_error(relocate_problems(problems, expectations), documents) from None
    if problems := consistency_rules.find_problems(spec, planning=planning):
        raise build_spec_error(relocate_problems(problems, expectations), documents)
    spec._folder = folder
    spec._file = path.absolute() if path else None
    return spec


def build_source(path: str | None, **keys: object) -> Source:
    """Return a validated source for a path and other source keys, for use without a spec, or raise InputError."""
    try:
        return Source.model_validate({"path": path, **keys})
    except ValidationError as error:
        raise build_spec_error(describe_validation_error(error, Source), [Document("data", {})]) from None
