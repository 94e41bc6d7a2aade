"""The table of opcodes and their handlers."""

from __future__ import annotations

from collections.abc import Callable

from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.opcodes import Admin, Io
from nvmecopy.sim.commands import blocks, logs, management, reservations, zones
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.commands.copy import copy
from nvmecopy.sim.commands.features import get_features, set_features
from nvmecopy.sim.commands.identify import identify
from nvmecopy.sim.state.capabilities import supports

Handler = Callable[[CommandContext], None]

# By whether it is an admin command, and by its opcode.
_HANDLERS: dict[tuple[bool, int], Handler] = {
    (True, Admin.IDENTIFY): identify,
    (True, Admin.GET_FEATURES): get_features,
    (True, Admin.SET_FEATURES): set_features,
    (True, Admin.GET_LOG_PAGE): logs.get_log_page,
    (True, Admin.ABORT): management.abort,
    (True, Admin.NAMESPACE_MANAGEMENT): management.manage_namespace,
    (True, Admin.NAMESPACE_ATTACHMENT): management.attach_namespace,
    (True, Admin.FORMAT_NVM): management.format_nvm,
    (True, Admin.SANITIZE): management.sanitize,
    (True, Admin.GET_LBA_STATUS): blocks.get_lba_status,
    (False, Io.COPY): copy,
    (False, Io.FLUSH): blocks.flush,
    (False, Io.WRITE): blocks.write,
    (False, Io.READ): blocks.read,
    (False, Io.WRITE_UNCORRECTABLE): blocks.write_uncorrectable,
    (False, Io.COMPARE): blocks.compare,
    (False, Io.WRITE_ZEROES): blocks.write_zeroes,
    (False, Io.DATASET_MANAGEMENT): blocks.dataset_management,
    (False, Io.VERIFY): blocks.verify,
    (False, Io.RESERVATION_REGISTER): reservations.register,
    (False, Io.RESERVATION_REPORT): reservations.report,
    (False, Io.RESERVATION_ACQUIRE): reservations.acquire,
    (False, Io.RESERVATION_RELEASE): reservations.release,
    (False, Io.ZONE_MANAGEMENT_SEND): zones.send,
    (False, Io.ZONE_MANAGEMENT_RECEIVE): zones.receive,
    (False, Io.ZONE_APPEND): zones.append,
}


def handler(controller: IdentifyController, opcode: int, *, admin: bool) -> Handler | None:
    """Return the function that carries out a command, or None if the controller lacks it."""
    if not supports(controller, opcode, admin=admin):
        return None
    return _HANDLERS.get((admin, opcode))
