"""Range files: YAML (and so JSON), streamed through the parser's events, or a table."""

from __future__ import annotations

import os
from typing import Any, BinaryIO

import yaml

from nvmecopy.errors import InputError, file_error
from nvmecopy.plan.formats.csv_table import find_header, read_table
from nvmecopy.plan.formats.range_entry import HINTS, MAX_RANGES, RANGE_KEYS, Rows
from nvmecopy.plan.job import (
    DESTINATION_WIDTHS,
    JOB_SWITCHES,
    JOB_WIDTHS,
    PI_MODES,
    Destination,
    Job,
    RangeList,
)
from nvmecopy.text.encoding import decode_text
from nvmecopy.text.numbers import parse_position
from nvmecopy.text.yaml_reader import Node, YamlReader, unknown_key

MAX_BYTES = 512 << 20
MAX_DOCUMENTS = 10_000

JOB_KEYS = ("destination", "ranges", "pi", *JOB_WIDTHS, *JOB_SWITCHES)
_JOB_HINTS = HINTS | dict.fromkeys(
    RANGE_KEYS, "It belongs under 'destination' or in an item of 'ranges'. Check the indentation."
)
_DESTINATION_HINTS = HINTS | dict.fromkeys(
    ("count", "last", "nlb", "blocks"), "The destination is as long as the ranges. Remove it."
)
_SAMPLE = 4096

# By its id, each anchored list and its ranges, so that an alias of it costs nothing.
_Shared = dict[int, tuple[list[Node], RangeList]]


def load_jobs(path: str | os.PathLike[str]) -> list[Job]:
    """Return the copies of a range file, in order."""
    try:
        with open(path, "rb") as stream:
            if os.fstat(stream.fileno()).st_size > MAX_BYTES:
                raise _too_large(os.fspath(path))
            return read_jobs(stream, os.fspath(path))
    except OSError as error:
        raise file_error(path, "read", error) from None


def read_jobs(stream: BinaryIO, file: str) -> list[Job]:
    """Return the copies in a stream. `file` is its name, for messages and for its suffix."""
    text = _read_text(stream, file)
    suffix = os.path.splitext(file)[1].lower()
    if suffix in (".csv", ".tsv") or find_header(text):
        return [read_table(text, file)]
    reader = YamlReader(text, file)
    jobs: list[Job] = []
    room = MAX_RANGES
    shared: _Shared = {}
    try:
        for event in reader.documents():
            jobs.append(_job(reader, event, room, shared))
            room -= len(jobs[-1].ranges)
            if len(jobs) > MAX_DOCUMENTS:
                raise jobs[-1].error(f"there are more than {MAX_DOCUMENTS} copies. Split the file.")
    except yaml.YAMLError as error:
        raise reader.explain(error) from None
    if not jobs:
        raise InputError(f"{file}: it is empty. A range file has 'destination' and 'ranges'.")
    return jobs


def _read_text(stream: BinaryIO, file: str) -> str:
    raw = bytearray(stream.read(_SAMPLE))
    if "\0" in decode_text(bytes(raw)):
        raise InputError(f"{file}: it is not text. Save the ranges as YAML, JSON, CSV or TSV.")
    while part := stream.read(1 << 20):
        raw += part
        if len(raw) > MAX_BYTES:
            raise _too_large(file)
    return decode_text(raw)


def _too_large(file: str) -> InputError:
    return InputError(f"{file}: it is larger than {MAX_BYTES >> 20} MiB. Split it.")


def _job(reader: YamlReader, first: Any, room: int, shared: _Shared) -> Job:
    file = reader.file
    line = first.start_mark.line + 1
    if type(first) is yaml.SequenceStartEvent:
        return Job(Destination(), _ranges(reader, first, room, shared), file=file, line=line)
    if type(first) is not yaml.MappingStartEvent:
        node = reader.node(first)
        if str(node.value).startswith(("//", "/*")):
            raise node.error("a comment starts with #, not with // or /*. Change or remove it.")
        raise node.error(
            "this is not a range file. One has the keys 'destination' and 'ranges', or, as CSV, "
            "a header such as 'slba,count'."
        )
    values: dict[str, Any] = {"destination": Destination(), "line": line}
    for key, key_line, event in reader.entries():
        if key not in JOB_KEYS:
            raise unknown_key(file, key_line, key, JOB_KEYS, _JOB_HINTS)
        if key == "ranges":
            values[key] = _ranges(reader, event, room, shared)
        else:
            values[key] = _setting(reader.transient(event, key))
        if key == "destination":
            values["line"] = key_line
    if "ranges" not in values:
        raise InputError(f"{file}, line {line}: 'ranges' is missing. Add the list of sources.")
    return Job(**values, file=file)


def _setting(node: Node) -> object:
    if node.key == "destination":
        entries = node.mapping(DESTINATION_WIDTHS, _DESTINATION_HINTS)
        values: dict[str, Any] = {
            key: value.number(DESTINATION_WIDTHS[key])
            for key, value in entries.items()
            if key != "slba"
        }
        if "slba" in entries:
            values["slba"], values["slba_unit"] = entries["slba"].parse(parse_position)
        return Destination(**values)
    if node.key == "pi":
        return node.choice(PI_MODES)
    return node.switch() if node.key in JOB_SWITCHES else node.number(JOB_WIDTHS[node.key])


def _ranges(reader: YamlReader, first: Any, room: int, shared: _Shared) -> RangeList:
    rows = Rows(room)
    if type(first) is yaml.SequenceStartEvent and not first.anchor and not first.tag:
        for event in reader.items():
            rows.add(reader.transient(event))
    else:
        nodes = reader.node(first, "ranges").items()
        if id(nodes) in shared and len(nodes) <= room:
            return shared[id(nodes)][1]
        for node in nodes:
            rows.add(node)
        shared[id(nodes)] = nodes, rows.ranges
    if not rows.ranges:
        line = first.start_mark.line + 1
        raise InputError(f"{reader.file}, line {line}: the list of ranges is empty. Add one.")
    return rows.ranges
