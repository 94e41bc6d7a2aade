"""QEMU's trace events (hw/nvme/trace-events). Their `nr` and `nlb` are real counts."""

from __future__ import annotations

import re

from nvmecopy.capture.exchange import Exchange, mask_of
from nvmecopy.capture.forms.base import FormContext, FormReader, named_numbers
from nvmecopy.capture.layouts import command_layout
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.copy import Copy, descriptor_layout
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.opcodes import Admin, Io

_PREFIX = "pci_nvme_"
_EVENT = re.compile(r"\bpci_nvme_(\w{1,40})\b((?:,? [a-z]\w*[ =](?:\d\w*|'\w*'))*)")

# Events that detail a command: whether it is an admin one, and its opcode.
_DETAILS: dict[str, tuple[bool, int]] = {
    "copy": (False, Io.COPY),
    "read": (False, Io.READ),
    "write": (False, Io.WRITE),
    "compare": (False, Io.COMPARE),
    "verify": (False, Io.VERIFY),
    "identify": (True, Admin.IDENTIFY),
    "getfeat": (True, Admin.GET_FEATURES),
    "setfeat": (True, Admin.SET_FEATURES),
}
_WRITES = {"cmd_write_zeroes": Io.WRITE_ZEROES, "zone_append": Io.ZONE_APPEND}
_RENAMED = {"lba": "slba", "ctrlid": "cntid", "save": "sv", "opc": "opcode"}
_NEEDED = {
    **dict.fromkeys(_DETAILS, ("cid",)),
    "copy": ("cid", "nr", "format"),
    "io_cmd": ("cid", "sqid", "opc"),
    "admin_cmd": ("cid", "sqid", "opc"),
    "copy_source_range": ("slba", "nlb"),
    "copy_out": ("slba", "nlb"),
    "enqueue_req_completion": ("cid", "cqid", "status"),
    "err_req_status": ("cid", "status", "opc"),
}
_MAX_COPIES = 64


class QemuReader(FormReader):
    """Builds each command from the several events that QEMU traces for it."""

    MARK = re.compile(r"\bpci_nvme_\w")

    def __init__(self, context: FormContext) -> None:
        super().__init__(context)
        self._keys: dict[int, tuple[object, ...]] = {}  # by CID, since most events name no queue
        self._announced: Exchange | None = None  # by the io_cmd or admin_cmd just before
        self._completed: int | None = None  # the CID of the completion just before
        self._copies: list[Exchange] = []

    def read(self, text: str) -> bool:
        event = self.lines.match(_EVENT, mark=_PREFIX) if _PREFIX in text else None
        if not event:
            return False
        exchange = self.start("qemu")
        name = event[1]
        if name not in _NEEDED:
            return True  # one of the many others, which must not be taken for a dump
        values = named_numbers(event[2])
        if missing := [key for key in _NEEDED[name] if key not in values]:
            raise InputError(f"this QEMU event is cut short. Expected {' and '.join(missing)}.")
        if name in ("io_cmd", "admin_cmd"):
            exchange.admin = name == "admin_cmd"
            exchange.qid = values["sqid"]
            self._submit(exchange, values["cid"], values["opc"])
            self._announced = _fill(exchange, values)
        elif name in _DETAILS:
            self._detail(exchange, name, values, event[2])
        elif name.startswith("copy_"):
            self._range(name, values)
        else:
            self._complete(exchange, values)
        self.hold(exchange)
        return True

    def _submit(self, exchange: Exchange, cid: int, opcode: int) -> None:
        exchange.sqe.put(Sqe, cid=cid, opcode=opcode)
        key = self._keys[cid] = ("qemu", exchange.qid, cid)
        self.matcher.submit(key, exchange)

    def _detail(self, exchange: Exchange, name: str, values: dict[str, int], text: str) -> None:
        announced = self._announced
        self._announced = None
        if announced and announced.sqe.get(Sqe, "cid") == values["cid"]:
            exchange = announced
        else:
            exchange.admin, opcode = _DETAILS[name]
            opcode = next((op for word, op in _WRITES.items() if word in text), opcode)
            self._submit(exchange, values["cid"], opcode)
        _fill(exchange, values)
        if name == "copy":
            self._copies = [*self._copies[-_MAX_COPIES:], exchange]

    def _range(self, name: str, values: dict[str, int]) -> None:
        """Give a range, whose event names no command, to the one Copy that can have caused it."""
        copies = self._copies = [copy for copy in self._copies if copy.open]
        if name == "copy_source_range":
            copies = [copy for copy in copies if _ranges_seen(copy) <= _command(copy).nr]
        else:
            copies = [copy for copy in copies if copy.sqe.get(Copy, "sdlba") is None]
        if len(copies) > 1 or (copies and copies[0].notes):
            for copy in copies:
                copy.note("QEMU's ranges name no command, and several Copy commands were running.")
        elif copies and name == "copy_source_range":
            (copy,) = copies
            layout = descriptor_layout(_command(copy).format)
            source = layout(slba=values["slba"], nlb=values["nlb"] - 1)
            copy.data = (copy.data or b"") + bytes(source)
            copy.range_known = mask_of(layout, "slba", "nlb")
        elif copies and len(self._copies) == 1:
            copies[0].sqe.put(Copy, sdlba=values["slba"])

    def _complete(self, exchange: Exchange, values: dict[str, int]) -> None:
        cid = values["cid"]
        repeated = self._completed == values["cid"]
        self._completed = cid if "cqid" in values else None
        if repeated and "cqid" not in values:
            return  # an error is traced again, straight after its completion
        exchange.cqe.put(Cqe, cid=cid, sf=values["status"])
        exchange.cqe.put(Cqe, **{name: values[name] for name in ("dw0", "dw1") if name in values})
        key: object = ("qemu", values.get("cqid"), cid)
        if not self.matcher.get(key):
            key = self._keys.get(cid)
        if "opc" in values:
            exchange.sqe.put(Sqe, cid=cid, opcode=values["opc"])
            _fill(exchange, values)
            command = self.matcher.get(key)
            key = key if command and command.opcode == values["opc"] else None
        self.matcher.complete(key, exchange)


def _fill(exchange: Exchange, values: dict[str, int]) -> Exchange:
    fields = command_layout(exchange.sqe.value, bool(exchange.admin)).FIELDS
    for name, value in values.items():
        if field := fields.get(_RENAMED.get(name, name)):
            exchange.sqe.put_field(field, value - 1 if name in ("nr", "nlb") else value)
    return exchange


def _command(exchange: Exchange) -> Copy:
    return Copy.from_bits(exchange.sqe.value)


def _ranges_seen(exchange: Exchange) -> int:
    return len(exchange.data or b"") // descriptor_layout(_command(exchange).format).SIZE
