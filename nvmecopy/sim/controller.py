"""A simulated controller: a submission queue entry and buffers in, a completion out."""

from __future__ import annotations

import threading
from typing import NamedTuple

from nvmecopy.errors import TransportError
from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.entries import ALL_NAMESPACES, Cqe
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.status import Code, Status
from nvmecopy.sim.commands.context import CommandContext, Host, Refusal
from nvmecopy.sim.commands.dispatch import handler
from nvmecopy.sim.faults.lies import Lie, without_ignored_bits
from nvmecopy.sim.faults.triggers import trigger_faults
from nvmecopy.sim.state.transaction import Transaction

_SUCCESS = Status()


class Reply(NamedTuple):
    cqe: bytes
    data: bytes = b""
    metadata: bytes = b""


class Controller:
    """Made by a Subsystem. Any thread may call it, and commands run one at a time."""

    def __init__(self, transaction: Transaction, host: Host) -> None:
        self._transaction = transaction
        self._host = host
        self._closed = threading.Event()
        self.cntlid = host.cntlid
        with transaction as shared:
            self._power_losses = shared.get("power_losses")
            shared.hosts[host.cntlid] = host.host_id

    @property
    def closed(self) -> bool:
        return self._closed.is_set()

    def execute(
        self,
        sqe: bytes,
        *,
        admin: bool,
        data: bytes = b"",
        metadata: bytes = b"",
        timeout: float | None = None,
    ) -> Reply:
        """Whatever the bytes, there is a completion.

        TransportError is for what gives none: a power loss, a delay longer than `timeout` seconds,
        a closed controller, or trouble with the image file.
        """
        if self.closed:
            raise TransportError("The simulated controller is closed. Open it again.", sent=False)
        command = Copy.from_bits(int.from_bytes(sqe[: Copy.SIZE], "little"))
        with self._transaction as shared:
            if shared.get("power_losses") != self._power_losses:
                raise TransportError(
                    "The simulated controller has lost power. Open the device again.", sent=False
                )
            context = CommandContext(shared, self._host, command.bits, bytes(data), bytes(metadata))
            if shared.get("faults"):
                context.faults = trigger_faults(shared, command.opcode, admin, command.nr)
            status = _run(context, command, admin, whole=len(sqe) == Copy.SIZE)
            lost = bool(context.faults) and _lose_power(context)
            if context.flush:
                shared.flush_cache()
        if lost:
            raise TransportError("The simulated controller lost power during a command.")
        if context.flush:
            self._transaction.sync()
        if context.faults:
            self._delay(sum(fault.ms for fault in context.faults) / 1000, timeout)
        cqe = Cqe(
            dw0=context.result & 0xFFFF_FFFF,
            dw1=context.result >> 32,
            cid=command.cid,
            sf=status.field,
        )
        return Reply(bytes(cqe), context.data_out, context.metadata_out)

    def reset(self) -> None:
        """A controller reset. It also brings the controller back after a power loss."""
        with self._transaction as shared:
            if self._host.features is None:
                shared.reset_features()
            else:
                self._host.features.clear()
            self._power_losses = shared.get("power_losses")

    def close(self) -> None:
        """Ends any delay. Closing twice is harmless."""
        if not self.closed:
            self._closed.set()
            self._transaction.leave(self.cntlid)

    def _delay(self, seconds: float, timeout: float | None) -> None:
        """The command has been carried out, and only its completion is late."""
        if self._closed.wait(seconds if timeout is None else min(seconds, timeout)) and seconds:
            raise TransportError("The simulated controller was closed during a command.")
        if timeout is not None and seconds > timeout:
            raise TransportError(
                f"The simulated controller gave no completion within {timeout:g} s, because of an "
                "injected delay. Raise --timeout, or clear the fault."
            )


def _run(context: CommandContext, command: Copy, admin: bool, *, whole: bool) -> Status:
    lies = context.shared.settings.lies
    try:
        for fault in context.faults:
            if fault.kind == "status" and fault.range is None:
                raise Refusal(fault.status, dnr=fault.dnr)
        handle = handler(context.shared.controller, command.opcode, admin=admin)
        if handle is None:
            raise Refusal(Code.INVALID_OPCODE)
        if command.fuse or not whole:
            raise Refusal(Code.INVALID_FIELD)
        if not admin:
            # Only Flush takes the broadcast value (TP4068c, 4.2).
            if command.nsid == ALL_NAMESPACES and command.opcode != Io.FLUSH:
                raise Refusal(Code.INVALID_FIELD)
            if lies:
                context.sqe = without_ignored_bits(lies, command.opcode, context.sqe)
        handle(context)
    except Refusal as refusal:
        status = Status(refusal.code, refusal.dnr and Lie.NO_DNR not in lies)
        if not admin:
            from nvmecopy.sim.commands.logs import record_error

            record_error(context, status, refusal)
        return status
    return _SUCCESS


def _lose_power(context: CommandContext) -> bool:
    losses = [fault for fault in context.faults if fault.kind == "power-loss"]
    if any(fault.lose_cache for fault in losses):
        context.shared.lose_cache()
    if losses:
        context.shared.lose_power()
    return bool(losses)
