"""JSON documents among other lines: nvme-cli's Identify data, and smartctl's error log."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.forms.error_log import error_entry
from nvmecopy.capture.forms.identify import Fields, hand_over, wordy_row
from nvmecopy.capture.hexdump.assemble import MAX_BYTES
from nvmecopy.errors import InputError
from nvmecopy.protocol.wire import Array

# The key that shows what an object is.
_KINDS = {"ssvid": "id-ctrl", "oncs": "id-ctrl", "nsze": "id-ns", "elbafs": "nvm-id-ns"}
_KINDS |= {"lbafe": "zns-id-ns"}
_ERROR_LOG = "nvme_error_information_log"
_ENTRY_KEYS = {"submission_queue_id": "sqid", "command_id": "cmdid"}
_START = re.compile(r'\{\s*(?:"|$)')
_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?')
# Some versions of nvme-cli write a locale's commas into a bare number: "tnvmcap":1,920,383,410
_GROUPED = re.compile(r'(?<=":)\s*(\d+(?:,\d{2,6}|\.\d{3}(?=\.)|(?<=\.\d{3})\.\d{3})+)')


class JsonReader(FormReader):
    """Reads a document from its opening brace. One that is not NVMe's is left to other forms."""

    MARK = re.compile(rf'"(?:{"|".join([*_KINDS, _ERROR_LOG])})"\s*:')

    _seen = 0  # the last line of a document that was left

    def read(self, text: str) -> bool:
        line = self.lines.current
        if "{" not in text or line.number <= self._seen:
            return False
        start = _START.search(line.body)
        if not start:
            return False
        parts = self._gather(line.body[start.start() :])
        source = "\n".join(parts)
        self._seen = line.number + len(parts) - 1
        if not self.MARK.search(source):
            return False
        self.lines.take(len(parts) - 1)
        self.context.begin_block()
        for document in _documents(_GROUPED.sub(r'"\1"', source), line.number):
            self._walk(document, line.number)
        return True

    def _gather(self, first: str) -> list[str]:
        """Return the lines up to the one that closes the first brace, or that cannot be JSON."""
        parts = [first]
        size = 0
        depth = 0
        while size <= MAX_BYTES:
            bare = _STRING.sub("", parts[-1])
            size += len(parts[-1]) + 1
            depth += bare.count("{") - bare.count("}")
            following = self.lines.peek(len(parts)) if depth > 0 else None
            if following is None or (len(parts) == 1 and following.body[:1] not in '"}'):
                break
            parts.append(following.body)
        return parts

    def _walk(self, document: Any, number: int) -> None:
        """Read the objects that we know, at any depth, since scripts wrap them in their own."""
        stack = [document]
        while stack:
            item = stack.pop()
            if isinstance(item, list):
                stack += reversed(item)
            elif not isinstance(item, dict):
                continue
            elif kind := next((kind for key, kind in _KINDS.items() if key in item), None):
                self._read_identify(item, Fields(kind, number))
            elif isinstance(item.get(_ERROR_LOG), dict):
                self._read_error_log(item[_ERROR_LOG].get("table", []), number)
            else:
                stack += reversed(item.values())

    def _read_identify(self, item: dict[str, Any], fields: Fields) -> None:
        for name, field in fields.layout.FIELDS.items():
            if name in item and not isinstance(field, Array):
                fields.put(name, item[name])
            elif name in item:
                try:
                    fields.rows = {n: wordy_row(name, row) for n, row in enumerate(item[name])}
                except (ValueError, TypeError, AttributeError):
                    fields.unreadable.append(name)
        hand_over(self, fields, "json", all_rows=True)

    def _read_error_log(self, table: Any, number: int) -> None:
        """Read smartctl's entries, in which the status and the LBA are objects with a `value`."""
        self.matcher.count += 1  # an empty log is understood, and has nothing to show
        for entry in table if isinstance(table, list) else ():
            values = {}
            for key, value in entry.items() if isinstance(entry, dict) else ():
                plain = value.get("value") if isinstance(value, dict) else value
                with suppress(ValueError, TypeError, OverflowError):  # words, which we do not need
                    values[_ENTRY_KEYS.get(key) or str(key)] = int(plain)  # type: ignore[arg-type]
            if "status_field" in values:
                self.matcher.add(error_entry({"phase_tag": 0} | values, "smartctl", number))
            else:
                self.context.warn(number, "an entry of this error log has no status.")


def _documents(source: str, number: int) -> Iterator[Any]:
    """Yield each document of `source`, which starts in line `number`. One line may hold several."""
    decoder = json.JSONDecoder(strict=False)
    at = 0
    while at >= 0:
        try:
            document, end = decoder.raw_decode(source, at)
        except json.JSONDecodeError as error:
            line = number + error.lineno - 1
            raise InputError(
                f"the JSON from here is damaged in line {line}: {error.msg}."
            ) from None
        except (ValueError, RecursionError):
            raise InputError("the JSON has a number or a nesting too large for NVMe.") from None
        yield document
        at = source.find("{", end)
