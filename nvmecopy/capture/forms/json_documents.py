"""JSON documents among other lines: nvme-cli's Identify data, and smartctl's report."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from nvmecopy.capture.error_log import error_entry
from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.forms.identify.fields import Fields, hand_over, wordy_row
from nvmecopy.capture.hexdump.assemble import MAX_BYTES
from nvmecopy.errors import InputError
from nvmecopy.protocol.wire import Array

# The key that shows what an object is.
_KINDS = {"ssvid": "id-ctrl", "oncs": "id-ctrl", "nsze": "id-ns", "elbafs": "nvm-id-ns"}
_KINDS |= {"lbafe": "zns-id-ns"}
_ERROR_LOG = "nvme_error_information_log"
_ENTRY_KEYS = {"submission_queue_id": "sqid", "command_id": "cmdid"}
# Where smartctl puts the fields of Identify Controller. It has ONCS from version 7.5 on.
_SMARTCTL_FIELDS = {
    "vid": ("nvme_pci_vendor", "id"),
    "ssvid": ("nvme_pci_vendor", "subsystem_id"),
    "sn": ("serial_number",),
    "mn": ("model_name",),
    "fr": ("firmware_version",),
    "ieee": ("nvme_ieee_oui_identifier",),
    "cntlid": ("nvme_controller_id",),
    "ver": ("nvme_version", "value"),
    "nn": ("nvme_number_of_namespaces",),
    "oacs": ("nvme_optional_admin_commands", "value"),
    "oncs": ("nvme_optional_nvm_commands", "value"),
}
_SMARTCTL = re.compile(r'"(?:json_format_version|smartctl|nvme_pci_vendor)"\s*:')
_JSON_LINE = re.compile(r'["{}\[\]\d-]|true|false|null|$')
_START = re.compile(r'\{\s*(?:"|$)')
_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?')
# Some versions of nvme-cli write a locale's commas into a bare number: "tnvmcap":1,920,383,410
_GROUPED = re.compile(r'(?<=":)\s*(\d+(?:,\d{2,6}|\.\d{3}(?=\.)|(?<=\.\d{3})\.\d{3})+)')


class JsonReader(FormReader):
    """Reads a document from its opening brace. One that is not NVMe's is left to other forms."""

    MARK = re.compile(rf'"(?:{"|".join([*_KINDS, _ERROR_LOG])})"\s*:')

    START = r"\{$"

    def read(self, text: str) -> bool:
        line = self.lines.current
        if "{" not in text or line.number <= self.context.json_ends:
            return False
        start = _START.search(line.body)
        if not start:
            return False
        parts = self._gather(line.body[start.start() :])
        source = "\n".join(parts)
        if not (self.MARK.search(source) or _SMARTCTL.search(source)):
            if '":' in source:
                last = self.lines.peek(len(parts) - 1) if len(parts) > 1 else line
                self.context.json_ends = (last or line).number
                self.context.advice = "This JSON has no Identify data and no error log."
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
            if depth <= 0:
                break
            begun = len(parts) > 1  # the rest is then certain to come, however slowly
            following = self.lines.peek(len(parts), patient=begun)
            if following is None or not _JSON_LINE.match(following.body):
                break
            if not begun and following.body[:1] not in '"}':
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
            elif any(key in item for key in ("smartctl", "nvme_pci_vendor", _ERROR_LOG)):
                self._read_smartctl(item, number)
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

    def _read_smartctl(self, report: dict[str, Any], number: int) -> None:
        is_nvme = any(key.startswith("nvme_") for key in report)
        if not is_nvme and _member(report, ("device", "protocol")) != "NVMe":
            self.context.advice = "This is smartctl's JSON, but not about an NVMe drive."
            return
        self.context.advice = "This is smartctl's JSON, but it has no Identify data or error log."
        fields = Fields("id-ctrl", number)
        for name, path in _SMARTCTL_FIELDS.items():
            if (value := _member(report, path)) is not None:
                fields.put(name, value)
        hand_over(self, fields, "smartctl", all_rows=False)
        if isinstance(report.get(_ERROR_LOG), dict):
            self._read_error_log(report[_ERROR_LOG].get("table", []), number)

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


def _member(document: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        document = document.get(key) if isinstance(document, dict) else None
    return document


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
