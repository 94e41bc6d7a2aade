"""Plain words for each way in which the kernel can fail a command."""

from __future__ import annotations

import errno
import os
import shlex

from nvmecopy.errors import TransportError
from nvmecopy.protocol.commands.admin import Feature, SetFeatures
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.transport.base import Request

_LISTED = 16
_GONE = "the device is gone, or is being removed. See whether 'nvmecopy list' still shows it."
# The driver returns these before it queues a command.
_NOT_SENT = {
    errno.EAGAIN: "no path to the namespace is usable now. See 'nvme list-subsys', and try again.",
    errno.ENODEV: _GONE,
    errno.ENOMEM: "the kernel has no memory for the transfer. Transfer less at a time.",
    errno.ENOTTY: "the driver has no 64-bit passthrough. That needs Linux 5.4 or later.",
    errno.ENXIO: _GONE,
}
_UNKNOWN_OUTCOME = {
    errno.EINTR: (
        "the kernel gave up on the command, after a timeout or a controller reset. "
        "See dmesg; a slow command needs a longer --timeout."
    ),
    errno.EIO: "the kernel reported an I/O error in place of a completion. See dmesg.",
    errno.EFAULT: "the kernel could not reach the command's buffers. Please report this.",
}
_WITHOUT_CDFE = (
    "Copy through the host with --via host, or use a native NVMe/TCP controller "
    "(tcp://HOST/NQN). Exporting this drive with Linux's nvmet does not help: it refuses too."
)
_WITHOUT_CDFE_ON_PCIE = (
    "Copy through the host with --via host. Or, if none of the drive's namespaces is in use, take "
    "it from the kernel with 'nvmecopy pci bind {}', and use the pci: name that this prints, with "
    "-n. A native NVMe/TCP controller (tcp://HOST/NQN) has no such limit, but Linux's nvmet has."
)


def command_error(
    name: str,
    request: Request,
    code: int,
    *,
    privileged: bool,
    max_transfer: int | None,
    pcie: bool,
) -> TransportError:
    """Explain the errno of a passthrough command, and say whether the command was sent."""
    hint = ""
    if code in (errno.EACCES, errno.EPERM):
        cause = _forbidden(request, privileged)
        sent = False
        if privileged and _sets_host_behavior(request):
            hint = _advice_without_cdfe(name, pcie)
    elif code == errno.EINVAL:
        cause = _invalid(request, max_transfer)
        sent = False
    elif code in _NOT_SENT:
        cause = _NOT_SENT[code]
        sent = False
    else:
        cause = _UNKNOWN_OUTCOME.get(code, f"{os.strerror(code)}. See dmesg.")
        sent = True
    error = TransportError(f"{name}: {errno.errorcode.get(code, code)}: {cause}", sent=sent)
    error.hint = hint
    return error


def path_error(name: str, code: int) -> TransportError:
    """Explain a status that the driver makes up when it has no completion to report."""
    return TransportError(
        f"{name}: the kernel lost its path to the controller (host status {code:03X}h). "
        "See dmesg, and try again when the controller is back."
    )


def closed(name: str) -> TransportError:
    return TransportError(f"{name} has been closed. Open it again.", sent=False)


def hold_error(name: str, error: OSError) -> TransportError:
    return TransportError(
        f"{name}: io_uring cannot keep the disk held: {error.strerror}. Set "
        "NVMECOPY_NO_IO_URING=1, and try again.",
        sent=False,
    )


def open_error(path: object, error: OSError) -> TransportError:
    advice = {
        errno.EACCES: "Run as root, for example with sudo.",
        errno.EPERM: "Run as root; a container must also be given the device.",
        errno.EAGAIN: "The controller is resetting or reconnecting; try again when it is live.",
        errno.ENOENT: "The kernel has this device, but /dev lacks its node.",
    }.get(error.errno or 0, "See dmesg, and whether 'nvmecopy list' still shows the device.")
    return TransportError(f"Cannot open {path}: {error.strerror}. {advice}", sent=False)


def no_node(name: str, nsid: int, known: list[int]) -> TransportError:
    listed = ", ".join(map(str, known[:_LISTED])) or "none"
    if len(known) > _LISTED:
        listed += ", ..."
    # The special values, such as FFFFFFFFh, are known in hexadecimal.
    shown = str(nsid) if nsid < 1 << 31 else f"{nsid:X}h"
    return TransportError(
        f"{name}: Linux sends an I/O command only through the node of its namespace, and NSID "
        f"{shown} has none (NSIDs with a node: {listed}). "
        "Use one of those, attach the namespace and run 'nvme ns-rescan', "
        "or use pci: (see 'nvmecopy pci') or a native NVMe/TCP controller, which take any NSID.",
        sent=False,
    )


def _advice_without_cdfe(name: str, pcie: bool) -> str:
    if pcie:
        return _WITHOUT_CDFE_ON_PCIE.format(shlex.quote(name))
    return _WITHOUT_CDFE


def _sets_host_behavior(request: Request) -> bool:
    command = SetFeatures.decode(request.sqe)
    wanted = (Admin.SET_FEATURES, Feature.HOST_BEHAVIOR_SUPPORT)
    return request.admin and (command.opcode, command.fid) == wanted


def _forbidden(request: Request, privileged: bool) -> str:
    if not privileged:
        return "the kernel allows this command only with CAP_SYS_ADMIN. Run as root, with sudo."
    command = SetFeatures.decode(request.sqe)
    if not request.admin or command.opcode != Admin.SET_FEATURES:
        return (
            "the kernel refuses this command although the process has CAP_SYS_ADMIN. "
            "Run it outside any user namespace or security sandbox."
        )
    if command.fid != Feature.HOST_BEHAVIOR_SUPPORT:
        return (
            f"this kernel manages feature {command.fid:02X}h itself and refuses to set it, "
            "even for root. See 'nvmecopy pci', or use a native NVMe/TCP controller."
        )
    return (
        f"this kernel (Linux {os.uname().release}) refuses Set Features for Host Behavior Support, "
        "even for root, so descriptor formats 2h and 3h cannot be enabled through passthrough."
    )


def _invalid(request: Request, max_transfer: int | None) -> str:
    length = max(len(request.data), request.read_length)
    if request.sqe[1]:
        return "the kernel passes no FUSE or PSDT bits through. Set byte 1 of the command to 0."
    if max_transfer is not None and length > max_transfer:
        return (
            f"the kernel transfers at most {max_transfer} bytes in one command, not {length}. "
            "Transfer less at a time."
        )
    if request.metadata or request.read_metadata_length:
        return (
            "the kernel takes a metadata buffer only for a namespace that it knows to have "
            "separate metadata. Leave the buffer out, or put extended metadata in the data."
        )
    return "the kernel found the command invalid and did not send it. See dmesg."
