"""A simulated controller: a submission queue entry and buffers in, a completion out."""

import threading
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

from nvmecopy.errors import TransportError
from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.commands.io import is_survey_read
from nvmecopy.protocol.entries import ALL_NAMESPACES, Command, Cqe
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.status import Code, Status
from nvmecopy.sim.commands import late
from nvmecopy.sim.commands.context import CommandContext, Host
from nvmecopy.sim.commands.dispatch import handler
from nvmecopy.sim.commands.logs import record_error
from nvmecopy.sim.faults.damage import replace_namespace
from nvmecopy.sim.faults.lies import Lie, without_ignored_bits
from nvmecopy.sim.faults.power import lose_power
from nvmecopy.sim.faults.triggers import Fault, trigger_faults
from nvmecopy.sim.refusal import Refusal
from nvmecopy.sim.state.shared import SharedState
from nvmecopy.sim.state.transaction import Transaction

_SUCCESS = Status()
# A batch ends once it has moved this much, so that no completion and no other host waits long.
_BATCH_BYTES = 1 << 20


class Completion(NamedTuple):
    """The result of a command, for a caller that builds the completion queue entry itself."""

    status: Status
    dw0: int
    dw1: int
    data: bytes
    metadata: bytes


class Reply(NamedTuple):
    """A command's completion queue entry, and what it returned."""

    cqe: bytes
    data: bytes = b""
    metadata: bytes = b""


class _Batch(NamedTuple):
    """The commands that ran in one transaction, and what is left to do for them."""

    completions: list[Completion]
    faults: Sequence[Fault]  # of the last one; a fault that is armed ends the batch
    flush: bool
    fua: bool


class Controller:
    """One host's controller of a Subsystem. Any thread may call it; commands run one at a time."""

    def __init__(self, transaction: Transaction, host: Host) -> None:
        self._transaction = transaction
        self._host = host
        self._closed = threading.Event()
        self.cntlid = host.cntlid
        with transaction as shared:
            self._power_losses = shared.get("power_losses")
            self.lies = bool(shared.settings.lies)
            self.changes = shared.changes  # as of its last command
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
        """Run one command. Whatever its bytes are, there is a completion.

        TransportError is for what gives none: a power loss, a delay longer than `timeout` seconds,
        a closed controller, or trouble with the image file.
        """
        (done,) = self.execute_batch([(sqe, data, metadata)], admin=admin, timeout=timeout)
        cid = int.from_bytes(sqe[2:4], "little")
        cqe = Cqe(dw0=done.dw0, dw1=done.dw1, cid=cid, sf=done.status.field)
        return Reply(bytes(cqe), done.data, done.metadata)

    def execute_batch(
        self,
        commands: Sequence[tuple[bytes, bytes, bytes]],
        *,
        admin: bool = False,
        timeout: float | None = None,
    ) -> list[Completion]:
        """Run the first commands in one transaction, and return their completions once it commits.

        Each command is an SQE, its data and its metadata. At least one is run, and the caller
        offers the rest again. While a fault is armed only one is run, so that a delay or a power
        loss cannot catch the commands before it. An exception means that none has completed.
        """
        if self.closed:
            raise TransportError("The simulated controller is closed. Open it again.", sent=False)
        with self._transaction as shared:
            if shared.get("power_losses") != self._power_losses:
                raise TransportError(
                    "The simulated controller has lost power. Open the device again.", sent=False
                )
            for overdue in late.take_due(shared):
                _run(overdue, admin=False)
            completions, faults, flush, fua = self._run_batch(shared, commands, admin)
            self.changes = shared.changes
            losses = [fault for fault in faults if fault.kind == "power-loss"]
            if losses:
                lose_power(shared, lose_cache=any(fault.lose_cache for fault in losses))
            elif flush:
                shared.flush_cache()
        if losses:
            raise TransportError("The simulated controller lost power during a command.")
        if flush or fua:
            self._transaction.sync()
        if faults:
            self._hold_completion(faults, timeout)
        return completions

    def reset(self) -> None:
        """Reset the controller, which also brings it back after a power loss."""
        with self._transaction as shared:
            if self._host.features is None:
                shared.reset_features()
            else:
                self._host.features.clear()
            self._power_losses = shared.get("power_losses")

    def close(self) -> None:
        """Close the controller, and end any delay. Closing twice is harmless."""
        if not self.closed:
            self._closed.set()
            self._transaction.leave(self.cntlid)

    def _run_batch(
        self, shared: SharedState, commands: Sequence[tuple[bytes, bytes, bytes]], admin: bool
    ) -> _Batch:
        completions: list[Completion] = []
        flush = False
        fua = False
        returned = 0
        armed = shared.get("faults")
        written_before = shared.counted["media_bytes_written"]
        for sqe, data, metadata in commands:
            bits = int.from_bytes(sqe[: Command.SIZE], "little")
            context = CommandContext(shared, self._host, bits, bytes(data), bytes(metadata))
            # Users arm faults for their own commands, and count only those.
            surveys = not admin and is_survey_read(sqe)
            if armed and not surveys:
                _set_off_faults(context, admin)
                if _is_late(context.faults):
                    break
            with shared.unlogged() if surveys else nullcontext():
                status = _run(context, admin=admin, whole=len(sqe) == Command.SIZE)
            dw1, dw0 = divmod(context.result, 1 << 32)
            completions.append(Completion(status, dw0, dw1, context.data_out, context.metadata_out))
            flush |= context.flush
            fua |= context.fua
            returned += len(context.data_out)
            written = shared.counted["media_bytes_written"] - written_before
            if armed or written + returned >= _BATCH_BYTES:
                break
        return _Batch(completions, context.faults, flush, fua)

    def _hold_completion(self, faults: Sequence[Fault], timeout: float | None) -> None:
        """Delay a command's completion, or deny it one, as its faults ask."""
        if _is_late(faults):
            raise TransportError(
                "The connection to the simulated controller broke during a command, because of an "
                "injected fault."
            )
        seconds = sum(fault.ms for fault in faults) / 1000
        wait = seconds if timeout is None else min(seconds, timeout)
        if self._closed.wait(wait) and seconds:
            raise TransportError("The simulated controller was closed during a command.")
        if timeout is not None and seconds > timeout:
            raise TransportError(
                f"The simulated controller gave no completion within {timeout:g} s, because of an "
                "injected delay. Raise --timeout, or clear the fault."
            )


def _set_off_faults(context: CommandContext, admin: bool) -> None:
    """Give a command the faults that hit it, and let those act that come before it runs."""
    command = Copy.from_bits(context.sqe)  # any other command has its opcode in the same place
    context.faults = trigger_faults(context.shared, command.opcode, admin, command.nr)
    for fault in context.faults:
        if fault.kind == "replace-namespace":
            replace_namespace(context.shared, fault.nsid)
        elif fault.kind == "late":
            late.hold_back(context, fault.ms)


def _is_late(faults: Sequence[Fault]) -> bool:
    return any(fault.kind == "late" for fault in faults)


def _run(context: CommandContext, *, admin: bool, whole: bool = True) -> Status:
    """Call a command's handler, and turn its refusal into a status and an error log entry."""
    command = Command.from_bits(context.sqe)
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
            record_error(context, status, refusal)
        return status
    return _SUCCESS
