"""Strict YAML: values stay text until a reader asks for a type, and every one knows its line.

It reads the parser's events, because YAML's own typing takes 010 for 8 and 1:30 for 90, keeps the
last of two equal keys, and builds the whole file in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar

import yaml

from nvmecopy.errors import InputError
from nvmecopy.text.numbers import parse_number, parse_switch
from nvmecopy.text.wording import quote, suggest

T = TypeVar("T")

MAX_DEPTH = 12
MAX_KEYS = 256
# An alias is a few characters, so what it names must be quick to read again.
MAX_VALUE_LENGTH = 1024
MAX_MERGED = 16
MAX_NODES = 200_000  # that are kept in memory; the items of a streamed list are not


class Node:
    """A text, list or mapping. An alias shares its anchor's node, so nothing is ever expanded."""

    __slots__ = ("file", "key", "line", "value")

    def __init__(
        self, file: str, line: int, key: str, value: str | list[Node] | dict[str, Node]
    ) -> None:
        self.file = file
        self.line = line
        self.key = key
        self.value = value

    def error(self, message: str) -> InputError:
        key = f"{self.key}: " if self.key else ""
        return InputError(f"{self.file}, line {self.line}: {key}{message}")

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.error("this takes one value, not a list or a mapping. Write just the value.")
        return self.value

    def parse(self, parser: Callable[[str], T]) -> T:
        text = self.text()
        try:
            return parser(text)
        except InputError as error:
            raise self.error(str(error)) from None

    def number(self, bits: int = 64) -> int:
        return self.parse(lambda text: parse_number(text, bits))

    def switch(self) -> bool:
        return self.parse(parse_switch)

    def choice(self, words: Collection[str]) -> str:
        word = self.text().strip().lower()
        if word not in words:
            raise self.error(f"{quote(self.text())} is not a choice. {suggest(word, words)}")
        return word

    def items(self) -> list[Node]:
        if not isinstance(self.value, list):
            raise self.error("this takes a list. Start each item with '- ', or write [a, b].")
        return self.value

    def mapping(
        self, keys: Collection[str], hints: Mapping[str, str] | None = None
    ) -> dict[str, Node]:
        """Return the entries, whose keys must be in `keys`. `hints` explain likely wrong ones."""
        if not isinstance(self.value, dict):
            example = next(iter(keys))
            raise self.error(f"this takes keys and values. Write them as in {{{example}: ...}}.")
        for key, node in self.value.items():
            if key not in keys:
                raise unknown_key(self.file, node.line, key, keys, hints)
        return self.value


def normal_key(text: str) -> str:
    return text.strip().lower().replace("-", "_").replace(" ", "_")


def unknown_key(
    file: str, line: int, key: str, keys: Collection[str], hints: Mapping[str, str] | None = None
) -> InputError:
    if hints and key in hints:
        advice = hints[key]
    elif ":" in key or "=" in key:
        advice = "Write a colon and a space between a key and its value."
    elif key.isdigit():
        advice = "A comma ends a value: write 10000 or 10_000, not 10,000."
    else:
        advice = suggest(key, keys)
    return InputError(f"{file}, line {line}: unknown key {quote(key)}. {advice}")


class YamlReader:
    """Walks YAML documents. `node` builds a small value; `entries` and `items` stream big ones."""

    def __init__(self, text: str, file: str) -> None:
        self.file = file
        self._text = text
        self._anchors: dict[str, Node] = {}
        self._nodes = 0
        try:
            parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)(text)
        except yaml.YAMLError as error:
            raise self.explain(error) from None
        # Callers wrap their whole walk in `except yaml.YAMLError` and call `explain`.
        self.next: Callable[[], Any] = parser.get_event

    def explain(self, error: yaml.YAMLError) -> InputError:
        if isinstance(error, yaml.reader.ReaderError):
            line = self._text.count("\n", 0, max(self._text.find(chr(error.character)), 0)) + 1
            return InputError(
                f"{self.file}, line {line}: it holds the control character "
                f"{error.character:#04x}. Remove it, or name a text file."
            )
        mark = getattr(error, "problem_mark", None)
        line = mark.line if mark else 0
        context = getattr(error, "context", None)
        context_mark = getattr(error, "context_mark", None)
        where = ""
        if context and context_mark:
            where = f", {context} from line {context_mark.line + 1}"
        shown = "".join(self._text.split("\n", line + 1)[line : line + 1])
        advice = "Check indentation, brackets and commas."
        if "\t" in shown[: len(shown) - len(shown.lstrip(" \t-"))]:
            advice = "Indent with spaces, not tabs."
        elif shown.lstrip().startswith("```"):
            advice = "Remove the ``` lines."
        return InputError(
            f"{self.file}, line {line + 1}: this is not valid YAML: "
            f"{getattr(error, 'problem', error)}{where}. {advice}"
        )

    def documents(self) -> Iterator[Any]:
        """Yield the first event of each document that is not empty. Consume each in turn."""
        while type(event := self.next()) is not yaml.StreamEndEvent:
            if type(event) is yaml.DocumentStartEvent:
                first = self.next()
                if type(first) is not yaml.ScalarEvent or first.value:
                    yield first

    def entries(self) -> Iterator[tuple[str, int, Any]]:
        """Yield each key of the open mapping, its line, and the first event of its value."""
        seen: dict[str, int] = {}
        while type(event := self.next()) is not yaml.MappingEndEvent:
            line = event.start_mark.line + 1
            if type(event) is not yaml.ScalarEvent:
                raise self._error(line, "a key must be a plain word. Check the brackets.")
            key = normal_key(event.value)
            if key in seen:
                raise self.duplicate(key, line, seen[key])
            if len(seen) == MAX_KEYS:
                raise self._error(line, f"a mapping has more than {MAX_KEYS} keys. Remove some.")
            seen[key] = line
            yield key, line, self.next()

    def duplicate(self, key: str, line: int, earlier: int) -> InputError:
        return self._error(
            line,
            f"the key {quote(key)} is already on line {earlier}. Remove one, or start a new "
            "list item with '- ' or a new document with '---'.",
        )

    def items(self) -> Iterator[Any]:
        """Yield the first event of each item of the open list."""
        while type(event := self.next()) is not yaml.SequenceEndEvent:
            yield event

    def transient(self, event: Any, key: str = "") -> Node:
        """Return a value that the caller drops at once, so it does not count against MAX_NODES."""
        kept = self._nodes
        anchors = len(self._anchors)
        node = self.node(event, key)
        if len(self._anchors) == anchors:
            self._nodes = kept
        return node

    def node(self, event: Any, key: str = "", depth: int = 0) -> Node:
        """Return the whole value that starts with `event`."""
        line = event.start_mark.line + 1
        self._nodes += 1
        if self._nodes > MAX_NODES:
            raise self._error(line, f"there are more than {MAX_NODES} values. Split the file.")
        if type(event) is yaml.AliasEvent:
            return self._alias(str(event.anchor), line, key)
        if event.tag is not None:
            raise self._error(line, f"the YAML tag {quote(event.tag)} is not read. Remove it.")
        if depth > MAX_DEPTH:
            raise self._error(line, f"values nest more than {MAX_DEPTH} deep. Check the brackets.")
        if type(event) is yaml.ScalarEvent:
            if len(event.value) > MAX_VALUE_LENGTH:
                cause = f"a value is longer than {MAX_VALUE_LENGTH} characters"
                raise self._error(line, f"{cause}. Shorten it, or check the quotation marks.")
            node = Node(self.file, line, key, event.value)
        elif type(event) is yaml.SequenceStartEvent:
            node = Node(self.file, line, key, [self.node(e, key, depth + 1) for e in self.items()])
        else:
            node = Node(self.file, line, key, self._mapping(depth + 1))
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _mapping(self, depth: int) -> dict[str, Node]:
        own: dict[str, Node] = {}
        for key, line, event in self.entries():
            own[key] = node = self.node(event, key, depth)
            node.line = line
        merge = own.pop("<<", None)
        if merge is None:
            return own
        bases = merge.value if isinstance(merge.value, list) else [merge]
        if len(bases) > MAX_MERGED:
            raise merge.error(f"this merges more than {MAX_MERGED} mappings. Write the keys out.")
        for base in bases:
            if not isinstance(base.value, dict):
                raise merge.error("only a mapping can be merged. Name one, as in <<: *defaults.")
            self._nodes += len(base.value)
            own = base.value | own
            if len(own) > MAX_KEYS or self._nodes > MAX_NODES:
                raise merge.error("this merges too much. Write the keys out.")
        return own

    def _alias(self, anchor: str, line: int, key: str) -> Node:
        if anchor not in self._anchors:
            raise self._error(
                line, f"*{anchor[:40]} names no value that can be reused. Write the value out."
            )
        return Node(self.file, line, key, self._anchors[anchor].value)

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.file}, line {line}: {message}")


def read_documents(text: str, file: str) -> list[Node]:
    """Return every document of a small file."""
    reader = YamlReader(text, file)
    try:
        return [reader.node(event) for event in reader.documents()]
    except yaml.YAMLError as error:
        raise reader.explain(error) from None
