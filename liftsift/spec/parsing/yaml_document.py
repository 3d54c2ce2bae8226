"""Reads a YAML file so that every scalar stays text, and errors can name the line of each key."""

import json
import logging
import pickle
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import yaml

from liftsift.errors import InputError
from liftsift.formatting import escape_control_characters, pluralize, quote
from liftsift.spec.consistency_rules import KeyPath, Problem
from liftsift.text_encoding import detect_encoding

log = logging.getLogger(__name__)

MAX_SPEC_BYTES, MAX_EXPANDED_VALUES = 2_000_000, 200_000
MAX_PROBLEMS_SHOWN = 5
JSON_SCALAR = re.compile(r"true|false|-?(0|[1-9]\d{0,99})(\.\d+)?(e[-+]?\d+)?", re.ASCII)
KEPT_TAGS = ("tag:yaml.org,2002:null", "tag:yaml.org,2002:merge")
"""The only YAML types that are still recognised without a tag: null, and the merge key `<<`."""


class TextLoader(yaml.SafeLoader):
    """A YAML loader that keeps `0`, `no` and `007` as written. The spec's models convert what should be a number."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first_character: [(tag, pattern) for tag, pattern in resolvers if tag in KEPT_TAGS]
        for first_character, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        """Build a mapping, and raise an error for a repeated key, which PyYAML would silently overwrite."""
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {quote(key.value)} is repeated", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class KeyMatch(NamedTuple):
    """How much of a key path a YAML file contains."""

    depth: int
    """The number of leading steps of the path that exist."""
    node: yaml.Node | None
    """The value of the last step that exists."""
    line: int | None
    """The line of that step, from 1, or None if no step exists."""


@dataclass(frozen=True)
class Document:
    """The content of a YAML file, or of a mapping that stands in for one."""

    label: str
    """What messages call the document, usually its path."""
    content: dict[str, Any]
    root: yaml.Node | None = None
    """The parse tree, which has line numbers and quoting. None if the content did not come from a file."""

    def restore_types(self, key: KeyPath, value: Any) -> Any:
        """Return `value`, which was read from `key`, with its unquoted numbers and booleans converted from text."""
        match = self.find_key(key)
        return _restore_scalar_types(match.node, value) if match.depth == len(key) else value

    def find_key(self, key: KeyPath) -> KeyMatch:
        """Follow a key path through the file for as long as its steps exist."""
        node, depth, line = self.root, 0, None
        for step in key:
            if isinstance(node, yaml.MappingNode):
                entries = [(key_node, value_node) for key_node, value_node in node.value if key_node.value == step]
            elif isinstance(node, yaml.SequenceNode) and isinstance(step, int):
                entries = [(item, item) for item in node.value[step : step + 1]]
            else:
                break
            if not entries:
                break
            first_node, node = entries[-1]
            depth += 1
            line = first_node.start_mark.line + 1
        return KeyMatch(depth, node, line)


def _restore_scalar_types(node: yaml.Node | None, value: Any) -> Any:
    """Convert the text in a nested value to numbers and booleans, as JSON would, wherever its YAML node is unquoted."""
    if isinstance(node, yaml.MappingNode) and isinstance(value, dict):
        nodes_by_key = {key_node.value: value_node for key_node, value_node in node.value}
        return {key: _restore_scalar_types(nodes_by_key.get(key), item) for key, item in value.items()}
    if isinstance(node, yaml.SequenceNode) and isinstance(value, list):
        return list(map(_restore_scalar_types, node.value, value))
    is_unquoted = isinstance(node, yaml.ScalarNode) and not node.style and isinstance(value, str)
    return json.loads(value.lower()) if is_unquoted and JSON_SCALAR.fullmatch(value.lower()) else value


def read_document(path: Path) -> Document:
    """Read a YAML file that holds a mapping, or raise InputError if it is missing, invalid or too large."""
    try:
        if path.stat().st_size > MAX_SPEC_BYTES:
            raise InputError(
                f"{path}: this file is too large to be a spec. If it is a data table, add --variant and --control."
            )
        raw = path.read_bytes()
        encoding = detect_encoding(raw)
        text = _normalize_whitespace(raw.decode(encoding.name))
        root = _compose(text)
        if root and _count_expanded_values(root, {}) > MAX_EXPANDED_VALUES:
            raise InputError(
                f"{path}: this file is too large. It has over {MAX_EXPANDED_VALUES:,} values once its repeated blocks "
                "(YAML aliases, written *name) are copied in. Remove nested repeats, or shorten long lists."
            )
        # Construction expands merge keys (`<<`, or a `!!merge` tag) in place, so it then gets a copy of the tree.
        root = pickle.loads(pickle.dumps(root)) if "<<" in text or "!" in text else root
        content = TextLoader("").construct_document(root) if root else None
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        location = f"{path}, line {error.problem_mark.line + 1}" if error.problem_mark else path
        cause = str(error.problem)
        if "'\\t'" in cause:
            cause = "it has a tab, where YAML needs spaces"
        elif "<stream end>" in cause:
            cause = "the file ends too soon, perhaps inside a bracket or a quote that is not closed"
        elif cause.startswith("expected"):
            cause += ". Check the indentation and brackets there, or put the value in quotes"
        raise InputError(f"{location}: this is not valid YAML: {cause}.") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{path}: this is not a YAML file. If it is, save it as UTF-8.") from None
    if not isinstance(content, dict):
        raise InputError(
            f"{path}: a spec must be a YAML mapping of keys to values. To draft one, run `liftsift init DATA`."
        )
    if encoding.guessed:
        log.warning("%s is not UTF-8, and was read as %s. If names look wrong, save it as UTF-8.", path, encoding.name)
    return Document(str(path), content, root)


@lru_cache(maxsize=16)
def _compose(text: str) -> yaml.Node | None:
    """Parse YAML into a tree. Hundreds of specs may include the same long file, and PyYAML is slow."""
    return TextLoader(text).get_single_node()


def read_keys_leniently(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    """Return what can be read of some top-level keys of a YAML file, even if the rest of the file is invalid.

    A valid file is returned whole. Otherwise the block of each of those keys is parsed on its own.
    """
    with suppress(InputError):
        return read_document(path).content
    content: dict[str, Any] = {}
    with suppress(OSError), path.open("rb") as file:
        raw = file.read(MAX_SPEC_BYTES)
        text = _normalize_whitespace(raw.decode(detect_encoding(raw).name, "replace"))
        for block in re.split(r"(?m)^(?=\w)", text):
            if block.partition(":")[0] not in keys:
                continue
            with suppress(yaml.YAMLError, RecursionError, ValueError, TypeError):
                loader = TextLoader(block)
                root = loader.get_single_node()
                if isinstance(root, yaml.MappingNode) and _count_expanded_values(root, {}) <= MAX_EXPANDED_VALUES:
                    content |= loader.construct_document(root)
    return content


def build_spec_error(problems: list[Problem], documents: list[Document]) -> InputError:
    """Return an error that lists the first few problems, each as "file, line: key: message".

    A problem is attributed to the document, the spec or a file that it includes, that has the most of its key path.
    """
    lines = []
    for key, message in problems[:MAX_PROBLEMS_SHOWN]:
        document = max(documents, key=lambda candidate: candidate.find_key(key).depth)
        line = document.find_key(key).line
        location = f"{document.label}, line {line}" if line else document.label
        dotted_key = escape_control_characters(".".join(map(str, key)))
        lines.append(": ".join(part for part in (location, dotted_key, message) if part))
    if len(problems) > MAX_PROBLEMS_SHOWN:
        lines.append(f"And {pluralize(len(problems) - MAX_PROBLEMS_SHOWN, 'more problem')}.")
    return InputError("\n".join(lines))


def _normalize_whitespace(text: str) -> str:
    """Remove or replace invisible characters that editors and web pages add, and that would break YAML.

    These are byte-order and end-of-file marks, non-breaking spaces, trailing whitespace, and a tab after a colon.
    """
    text = text.strip("\ufeff\x1a")
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0", lambda spaces: " " * len(spaces[0]), text)
    text = "\n".join(line.rstrip(" \t\xa0") for line in re.split(r"\r\n?|\n", text))
    return re.sub(r"(?<=:)\t", " ", text)


def _count_expanded_values(node: yaml.Node, counts_by_node_id: dict[int, int]) -> int:
    """Return how many values a YAML node has once its aliases are expanded, without expanding them."""
    if isinstance(node, yaml.ScalarNode):
        return 1
    if id(node) not in counts_by_node_id:
        # An alias inside its own anchor expands for ever. If the recursion comes back here, it exceeds the limit.
        counts_by_node_id[id(node)] = MAX_EXPANDED_VALUES
        children = node.value
        if isinstance(node, yaml.MappingNode):
            children = [child for key_and_value in node.value for child in key_and_value]
        counts_by_node_id[id(node)] = 1 + sum(_count_expanded_values(child, counts_by_node_id) for child in children)
    return counts_by_node_id[id(node)]
