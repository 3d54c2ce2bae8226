"""A YAML file, read so that every scalar stays text and every key remembers its line."""

import json
import logging
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import yaml

from liftsift.errors import InputError
from liftsift.formatting import counted, printable, quoted
from liftsift.spec.consistency_rules import Key, Problem
from liftsift.text_encoding import detect_encoding

log = logging.getLogger(__name__)

LARGEST_SPEC, MOST_VALUES = 2_000_000, 200_000
MOST_PROBLEMS = 5
JSON_SCALAR = re.compile(r"true|false|-?(0|[1-9]\d{0,99})(\.\d+)?(e[-+]?\d+)?", re.ASCII)
KEPT_TAGS = ("tag:yaml.org,2002:null", "tag:yaml.org,2002:merge")


class TextLoader(yaml.SafeLoader):
    """Leaves `0`, `no` and `007` as written; the spec's model converts what should be a number."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in resolvers if tag in KEPT_TAGS]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {quoted(key.value)} is repeated", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


@dataclass(frozen=True)
class Document:
    label: str
    content: dict[str, Any]
    root: yaml.Node | None = None

    def line_of(self, key: Key) -> tuple[int, int | None]:
        """How many steps of `key` the file holds, and the line of the last of them."""
        return self._find(key)[1:]

    def typed(self, key: Key, value: Any) -> Any:
        """The `value` that is at `key`, with the numbers and booleans that JSON would see where there are no quotes."""
        node, depth, _ = self._find(key)
        return _typed(node, value) if depth == len(key) else value

    def _find(self, key: Key) -> tuple[yaml.Node | None, int, int | None]:
        node, depth, line = self.root, 0, None
        for step in key:
            if isinstance(node, yaml.MappingNode):
                entries = [entry for entry in node.value if entry[0].value == step]
            elif isinstance(node, yaml.SequenceNode) and isinstance(step, int):
                entries = [(item, item) for item in node.value[step : step + 1]]
            else:
                break
            if not entries:
                break
            (marker, node), depth = entries[-1], depth + 1
            line = marker.start_mark.line + 1
        return node, depth, line


def _typed(node: yaml.Node | None, value: Any) -> Any:
    if isinstance(node, yaml.MappingNode) and isinstance(value, dict):
        nodes = {key.value: each for key, each in node.value}
        return {key: _typed(nodes.get(key), each) for key, each in value.items()}
    if isinstance(node, yaml.SequenceNode) and isinstance(value, list):
        return list(map(_typed, node.value, value))
    is_bare = isinstance(node, yaml.ScalarNode) and not node.style and isinstance(value, str)
    return json.loads(value.lower()) if is_bare and JSON_SCALAR.fullmatch(value.lower()) else value


def read_document(path: Path) -> Document:
    try:
        if path.stat().st_size > LARGEST_SPEC:
            raise InputError(f"{path}: this is too large to be a spec. For a table, add --variant and --control.")
        raw = path.read_bytes()
        loader = TextLoader(_tidied(raw.decode((encoding := detect_encoding(raw)).name)))
        root = loader.get_single_node()
        if root and _expanded_size(root, {}) > MOST_VALUES:
            raise InputError(f"{path}: with its aliases expanded, this has over {MOST_VALUES:,} values.")
        content = loader.construct_document(root) if root else None
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        place = f"{path}, line {error.problem_mark.line + 1}" if error.problem_mark else path
        raise InputError(f"{place}: this is not valid YAML: {_problem(error)}.") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{path}: this is not a YAML file. If it is, save it as UTF-8.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: a spec is a YAML mapping. `liftsift init DATA` drafts one.")
    if encoding.guessed:
        log.warning("%s is not UTF-8, and was read as %s. If names look wrong, save it as UTF-8.", path, encoding.name)
    return Document(str(path), content, root)


def salvaged(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    """At least those of these top-level keys that can be read, whatever is wrong with the rest of the file."""
    with suppress(InputError):
        return read_document(path).content
    content: dict[str, Any] = {}
    with suppress(OSError), path.open("rb") as file:
        raw = file.read(LARGEST_SPEC)
        blocks = re.split(r"(?m)^(?=\w)", _tidied(raw.decode(detect_encoding(raw).name, "replace")))
        for block in (each for each in blocks if each.partition(":")[0] in keys):
            with suppress(yaml.YAMLError, RecursionError, ValueError, TypeError):
                root = (loader := TextLoader(block)).get_single_node()
                if isinstance(root, yaml.MappingNode) and _expanded_size(root, {}) <= MOST_VALUES:
                    content |= loader.construct_document(root)
    return content


def refusal(problems: list[Problem], documents: list[Document]) -> InputError:
    lines = []
    for key, message in problems[:MOST_PROBLEMS]:
        document = max(documents, key=lambda candidate: candidate.line_of(key)[0])
        line = document.line_of(key)[1]
        place = f"{document.label}, line {line}" if line else document.label
        lines.append(": ".join(filter(None, (place, printable(".".join(map(str, key))), message))))
    if len(problems) > MOST_PROBLEMS:
        lines.append(f"And {counted(len(problems) - MOST_PROBLEMS, 'more problem')}.")
    return InputError("\n".join(lines))


def _tidied(text: str) -> str:
    """Without what editors and web pages add unseen: spaces that do not break, and tabs or a mark at an end."""
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0", lambda spaces: " " * len(spaces[0]), text.strip("\ufeff\x1a"))
    return re.sub(r"(?<=:)\t", " ", "\n".join(line.rstrip(" \t\xa0") for line in re.split(r"\r\n?|\n", text)))


def _problem(error: yaml.MarkedYAMLError) -> str | None:
    return "it has a tab, where YAML needs spaces" if "'\\t'" in str(error.problem) else error.problem


def _expanded_size(node: yaml.Node, known: dict[int, int]) -> int:
    if id(node) not in known:
        known[id(node)] = MOST_VALUES  # An alias within its own anchor never ends.
        children = [each for pair in node.value for each in pair] if isinstance(node, yaml.MappingNode) else node.value
        known[id(node)] = (
            1 if isinstance(node, yaml.ScalarNode) else 1 + sum(_expanded_size(c, known) for c in children)
        )
    return known[id(node)]
