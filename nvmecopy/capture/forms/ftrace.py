"""Linux's tracepoints (drivers/nvme/{host,target}/trace.h)."""

from __future__ import annotations

import re

from nvmecopy.capture.exchange import Exchange, put_flags
from nvmecopy.capture.forms.base import FormReader, named_numbers
from nvmecopy.capture.layouts import command_layout
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.io import Read
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.fabrics.commands import FabricsCommand, Fctype
from nvmecopy.protocol.opcodes import FABRICS, Admin, Io
from nvmecopy.protocol.wire import Field
from nvmecopy.text.wording import quote

_EVENT = re.compile(
    r"\b(?:(?P<setup>nvme_setup_(?:admin_|nvm_)?cmd|nvmet_req_init)|nvme_complete_rq|"
    r"nvmet_req_complete):(?: (?P<controller>nvmet?[\d_]{0,9}):)?(?P<head>(?: \w+=[^ ,()]+\b,?)*)"
    r"(?: cmd=\( ?(?P<name>\w{1,48}),?(?P<arguments>[^()]*)\))?"
)
_WHOLE = re.compile(r"cmd=\(.*\)$|status=\w+$")
_DISK = re.compile(r"\bdisk=([\w/.:-]{1,64})")
_BYTES = re.compile(r"\b(?:cdw10|spe?cific)=(?!0x)(.*)")
_BYTE = re.compile("[0-9a-f]{2}")
_SPECIFIC = Field("Command Dwords 10 to 15", [(10 * 32, 6 * 32)])

# The kernel's names for opcodes, where they are not ours.
_OPCODES: dict[str, int] = {
    **{f"nvme_cmd_{op.name.lower()}": op for op in Io},
    **{f"nvme_admin_{op.name.lower()}": op for op in Admin},
    "nvme_cmd_write_uncor": Io.WRITE_UNCORRECTABLE,
    "nvme_cmd_dsm": Io.DATASET_MANAGEMENT,
    "nvme_cmd_resv_register": Io.RESERVATION_REGISTER,
    "nvme_cmd_resv_report": Io.RESERVATION_REPORT,
    "nvme_cmd_resv_acquire": Io.RESERVATION_ACQUIRE,
    "nvme_cmd_resv_release": Io.RESERVATION_RELEASE,
    "nvme_cmd_io_mgmt_recv": Io.IO_MANAGEMENT_RECEIVE,
    "nvme_cmd_zone_mgmt_send": Io.ZONE_MANAGEMENT_SEND,
    "nvme_cmd_zone_mgmt_recv": Io.ZONE_MANAGEMENT_RECEIVE,
    "nvme_admin_delete_sq": Admin.DELETE_IO_SQ,
    "nvme_admin_create_sq": Admin.CREATE_IO_SQ,
    "nvme_admin_delete_cq": Admin.DELETE_IO_CQ,
    "nvme_admin_create_cq": Admin.CREATE_IO_CQ,
    "nvme_admin_abort_cmd": Admin.ABORT,
    "nvme_admin_async_event": Admin.ASYNCHRONOUS_EVENT_REQUEST,
    "nvme_admin_ns_mgmt": Admin.NAMESPACE_MANAGEMENT,
    "nvme_admin_activate_fw": Admin.FIRMWARE_COMMIT,
    "nvme_admin_download_fw": Admin.FIRMWARE_IMAGE_DOWNLOAD,
    "nvme_admin_dev_self_test": Admin.DEVICE_SELF_TEST,
    "nvme_admin_ns_attach": Admin.NAMESPACE_ATTACHMENT,
    "nvme_admin_directive_recv": Admin.DIRECTIVE_RECEIVE,
    "nvme_admin_virtual_mgmt": Admin.VIRTUALIZATION_MANAGEMENT,
    "nvme_admin_nvme_mi_send": Admin.MI_SEND,
    "nvme_admin_nvme_mi_recv": Admin.MI_RECEIVE,
    "nvme_admin_dbbuf": Admin.DOORBELL_BUFFER_CONFIG,
    "nvme_admin_security_recv": Admin.SECURITY_RECEIVE,
    "nvme_admin_sanitize_nvm": Admin.SANITIZE,
}
_FCTYPES: dict[str, int] = {
    **{f"nvme_fabrics_type_{kind.name.lower()}": kind for kind in Fctype},
    "nvme_fabrics_type_auth_send": Fctype.AUTHENTICATION_SEND,
    "nvme_fabrics_type_auth_receive": Fctype.AUTHENTICATION_RECEIVE,
}
# The kernel's names for fields, where they are not ours or cover more than ours.
_FIELDS = {
    "len": Read.FIELDS["nlb"],
    "ctrl": Field("Control", [(12 * 32 + 16, 16)]),
    "dsmgmt": Sqe.FIELDS["cdw13"],
    "reftag": Sqe.FIELDS["cdw14"],
    "attributes": Sqe.FIELDS["cdw11"],
    "nr": Sqe.FIELDS["cdw10"],
}
_RENAMED = {"ctrlid": "cntid", "all": "select_all", "pr": "partial"}


class FtraceReader(FormReader):
    """Reads the events of a command's start and end, on the host and on the target."""

    MARK = re.compile(r"nvmet?_(?:setup|complete|req)_\w+:")

    @classmethod
    def resembles(cls, text: str) -> bool:
        return super().resembles(text) or "# tracer:" in text

    def read(self, text: str) -> bool:
        event = self.lines.match(_EVENT, _WHOLE) if self.MARK.search(text) else None
        if not event:
            return False
        exchange = self.start("ftrace")
        values = named_numbers(event["head"])
        setup = event["setup"]
        controller = event["controller"]
        disk = _DISK.search(event["head"])
        if "cmdid" not in values or not (event["name"] if setup else "status" in values):
            wanted = "cmdid= and cmd=(...)" if setup else "cmdid= and status="
            raise InputError(f"this trace event is cut short. Expected {wanted}.")
        exchange.scope = controller
        exchange.device = disk[1] if disk else controller
        exchange.qid = values.get("qid", 0 if setup == "nvme_setup_admin_cmd" else None)
        key = (controller, exchange.qid, values["cmdid"])
        if setup:
            _read_command(exchange, values, event["name"], event["arguments"])
            self.matcher.submit(key, exchange)
            self.hold(exchange)
            return True
        exchange.cqe.put(Cqe, cid=values["cmdid"], sf=values["status"])
        if "res" in values:
            exchange.cqe.put(Cqe, dw0=values["res"] & 0xFFFF_FFFF, dw1=values["res"] >> 32)
        # The target has no controller yet when a Connect arrives.
        keys = [key, *((name, *key[1:]) for name in ("nvmet0", "nvmet_") if "nvmet_" in event[0])]
        key = next((one for one in keys if self.matcher.get(one)), key)
        self.hold(self.matcher.complete(key, exchange))
        return True


def _read_command(exchange: Exchange, values: dict[str, int], name: str, arguments: str) -> None:
    sqe = exchange.sqe
    if name in _FCTYPES:
        sqe.put(FabricsCommand, opcode=FABRICS, fctype=_FCTYPES[name])
    elif name in _OPCODES or re.fullmatch("0x[0-9a-f]{1,2}", name):
        sqe.put(Sqe, opcode=_OPCODES[name] if name in _OPCODES else int(name, 16))
        if "nsid" in values:
            sqe.put(Sqe, nsid=values["nsid"])
    else:
        raise InputError(f"the command {quote(name)} in this trace event is unknown to nvmecopy.")
    if exchange.qid is not None or "_" in name:
        exchange.admin = name.startswith("nvme_admin") or exchange.qid == 0
    sqe.put(Sqe, cid=values["cmdid"])
    if "meta" in values:
        sqe.put(Sqe, mptr=values["meta"])
    if "flags" in values:
        put_flags(sqe, values["flags"])
    if raw := _BYTES.search(arguments):
        words = raw[1].split()
        sound = [word for word in words if _BYTE.fullmatch(word)]
        if not len(words) == len(sound) == _SPECIFIC.width // 8:
            raise InputError(f"expected 24 bytes after cdw10=, found {len(sound)}.")
        sqe.put_field(_SPECIFIC, int.from_bytes(bytes.fromhex("".join(sound)), "little"))
    else:
        _read_named(exchange, named_numbers(arguments))


def _read_named(exchange: Exchange, arguments: dict[str, int]) -> None:
    layout = command_layout(exchange.sqe.value, bool(exchange.admin))
    others = []
    for name, value in arguments.items():
        field = _FIELDS.get(name) or layout.FIELDS.get(_RENAMED.get(name, name))
        if field and field.mask & _SPECIFIC.mask and not value >> field.width:
            exchange.sqe.put_field(field, value)
        else:
            others.append(f"{name} {value}")
    if others:
        exchange.note(f"The trace also says: {', '.join(others)}.")
