"""The optional commands, and the bits of Identify Controller that say whether they are there."""

from typing import NamedTuple

from nvmecopy.protocol.identify.controller import IdentifyController, Oncs
from nvmecopy.protocol.opcodes import Admin, Io

ENDURANCE_GROUPS = 1 << 4  # in CTRATT
NAMESPACE_GRANULARITY = 1 << 7  # in CTRATT


class Capability(NamedTuple):
    """A bit of Identify Controller, and the commands that it advertises."""

    field: str
    mask: int
    admin: bool
    opcodes: tuple[int, ...]


def _io(mask: int, *opcodes: int) -> Capability:
    return Capability("oncs", mask, False, opcodes)


OPTIONAL = {
    "compare": _io(Oncs.COMPARE, Io.COMPARE),
    "copy": _io(Oncs.COPY, Io.COPY),
    "dataset-management": _io(Oncs.DATASET_MANAGEMENT, Io.DATASET_MANAGEMENT),
    "reservations": _io(
        Oncs.RESERVATIONS,
        Io.RESERVATION_REGISTER,
        Io.RESERVATION_REPORT,
        Io.RESERVATION_ACQUIRE,
        Io.RESERVATION_RELEASE,
    ),
    "verify": _io(Oncs.VERIFY, Io.VERIFY),
    "write-uncorrectable": _io(Oncs.WRITE_UNCORRECTABLE, Io.WRITE_UNCORRECTABLE),
    "write-zeroes": _io(Oncs.WRITE_ZEROES, Io.WRITE_ZEROES),
    "format-nvm": Capability("oacs", 1 << 1, True, (Admin.FORMAT_NVM,)),
    "namespace-management": Capability(
        "oacs", 1 << 3, True, (Admin.NAMESPACE_MANAGEMENT, Admin.NAMESPACE_ATTACHMENT)
    ),
    "get-lba-status": Capability("oacs", 1 << 9, True, (Admin.GET_LBA_STATUS,)),
    "sanitize": Capability("sanicap", 0b111, True, (Admin.SANITIZE,)),
}

# The commands that need no bit in Identify, as whether each is an admin command, and its opcode.
_ALWAYS = {
    *((True, opcode) for opcode in (Admin.IDENTIFY, Admin.GET_LOG_PAGE, Admin.ABORT)),
    *((True, opcode) for opcode in (Admin.GET_FEATURES, Admin.SET_FEATURES)),
    *((False, opcode) for opcode in (Io.FLUSH, Io.WRITE, Io.READ, Io.ZONE_APPEND)),
    *((False, opcode) for opcode in (Io.ZONE_MANAGEMENT_SEND, Io.ZONE_MANAGEMENT_RECEIVE)),
}
_BY_COMMAND = {
    (each.admin, int(opcode)): (each.field, int(each.mask))
    for each in OPTIONAL.values()
    for opcode in each.opcodes
}


def supports(controller: IdentifyController, opcode: int, *, admin: bool) -> bool:
    """Whether the simulator has this command, and the controller advertises it."""
    if needed := _BY_COMMAND.get((admin, opcode)):
        return bool(getattr(controller, needed[0]) & needed[1])
    return (admin, opcode) in _ALWAYS


def has_lba_status(controller: IdentifyController) -> bool:
    """Whether it has Get LBA Status, and so the log, feature and notice that go with it."""
    return supports(controller, Admin.GET_LBA_STATUS, admin=True)
