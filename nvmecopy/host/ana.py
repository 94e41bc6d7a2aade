"""Asymmetric Namespace Access (ANA): whether this path to a subsystem reaches a namespace."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from contextlib import suppress

from nvmecopy.errors import InputError, NvmeCopyError, TransportError
from nvmecopy.host import paths
from nvmecopy.host.device import Device
from nvmecopy.protocol.ana import (
    ANA_STATES,
    ANA_STATUSES,
    AnaDescriptor,
    AnaHeader,
    AnaState,
    decode_ana_log,
)
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.identify.controller import ANA_REPORTING
from nvmecopy.protocol.logs import Log
from nvmecopy.text.wording import describe_nsids

_LONGEST_LOG = 1 << 20
_POLL = 0.1  # seconds
_NAMES: dict[int, str] = {state: name for name, state in ANA_STATES.items()}


def state_name(state: int | None) -> str | None:
    """Name a state as Linux does."""
    return None if state is None else _NAMES.get(state, "reserved")


def read_states(device: Device) -> dict[int, int]:
    """Return each namespace's state on this path. It is empty where the log is not to be had.

    A namespace's node under Linux's multipath is no one path. There it is the best path's state.
    """
    states = _read_log(device)
    if device.transport.nsid is not None:
        states |= paths.best_states(device)
    return states


def _read_log(device: Device) -> dict[int, int]:
    controller = device.controller
    if not controller.cmic & ANA_REPORTING:
        return {}
    # The largest that the log can be: a descriptor for each group, and four bytes for each NSID.
    size = AnaHeader.SIZE + controller.nanagrpid * AnaDescriptor.SIZE
    size = min(size + 4 * (controller.mnan or controller.nn), _LONGEST_LOG)
    step = device.max_transfer or size
    log = b""
    while len(log) < size:
        length = min(step, size - len(log))
        # RAE leaves the change notice to the kernel's driver, if there is one.
        command = GetLogPage(lid=Log.ANA, rae=True, lpo=len(log), numd=length // 4 - 1)
        try:
            response = device.send(command, read=length)
        except TransportError as error:
            if error.sent or not device.transport.traits.kernel_node:
                raise
            break  # the kernel keeps logs from users without privileges
        if not response.status.ok:
            break
        log += response.data[:length]
    return {nsid: group.state for group in decode_ana_log(log) for nsid in group.nsids}


def require_access(
    device: Device, nsids: Collection[int], on_wait: Callable[[str], None] | None = None
) -> None:
    """Refuse, with InputError, a path that does not reach all of these namespaces.

    A transition is waited out for up to ANATT. `on_wait` is told so once, in a sentence.
    """
    deadline = None
    while True:
        # Linux sends I/O by its namespace's own paths, whichever node the user has named.
        states = _read_log(device) | paths.best_states(device)
        closed = {nsid: states[nsid] for nsid in nsids if states.get(nsid) in ANA_STATUSES}
        if not closed:
            if deadline is not None:
                device.forget()  # Identify data may be incomplete during a transition
            return
        lasting = {nsid: state for nsid, state in closed.items() if state != AnaState.CHANGE}
        if lasting:
            names = " or ".join(sorted({str(state_name(state)) for state in lasting.values()}))
            cause = f"this path does not reach {_named(lasting)}: the ANA state is {names}."
            break
        anatt = device.controller.anatt
        if deadline is None:
            deadline = time.monotonic() + anatt
            if on_wait:
                on_wait(
                    f"Waiting up to {anatt} s for the path to {_named(closed)} to change state."
                )
        elif time.monotonic() > deadline:
            cause = f"the ANA state of {_named(closed)} is still changing after ANATT, {anatt} s."
            break
        time.sleep(_POLL)
    raise InputError(f"{device.name}: {cause} {_where_else(device, nsids)}")


def _named(nsids: Collection[int]) -> str:
    return f"namespace{'s' if len(nsids) > 1 else ''} {describe_nsids(nsids)}"


def _where_else(device: Device, nsids: Collection[int]) -> str:
    """Advise on the paths that reach all of `nsids`, the optimized ones first."""
    if device.transport.traits.kernel_node:
        return "'nvme list-subsys' on a namespace's node shows the state of each path."
    portals = _other_portals(device)
    serving_all = []
    for name, states in portals.items():
        worst = max(states.get(nsid, AnaState.CHANGE) for nsid in nsids)
        if worst <= AnaState.NON_OPTIMIZED:
            serving_all.append((worst, f"{name}  ({state_name(worst)})"))
    if serving_all:
        lines = [line for _, line in sorted(serving_all)]
        return "\n  ".join([f"Use a portal that serves {_named(nsids)}:", *lines])
    portals = {device.name: read_states(device)} | portals
    if apart := _served_apart(portals, nsids):
        advice = (
            f"No one portal serves {_named(nsids)}. Connect these with 'nvme connect', and use the "
            "nodes that Linux makes, with --via auto:"
        )
        return "\n  ".join([advice, *apart])
    return f"No other path to {_named(nsids)} was found. Use another portal, or try again later."


def _other_portals(device: Device) -> dict[str, dict[int, int]]:
    """Return the states behind each other portal of the subsystem that answers."""
    portals = {}
    for transport in device.transport.other_paths():
        with suppress(NvmeCopyError), Device(transport) as other:
            if other.controller.sn == device.controller.sn:
                portals[other.name] = read_states(other)
    return portals


def _served_apart(portals: dict[str, dict[int, int]], nsids: Collection[int]) -> list[str]:
    """Name portals that between them serve all of `nsids`, or none if there are no such."""
    lines = []
    left = set(nsids)
    for name, states in portals.items():
        served = {n for n in left if states.get(n, AnaState.CHANGE) <= AnaState.NON_OPTIMIZED}
        if served:
            lines.append(f"{name}  ({_named(served)})")
            left -= served
    return [] if left else lines
