"""Sharing a namespace with the kernel: the in-use guard, and a coherent page cache."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nvmecopy.errors import InputError, TransportError
from nvmecopy.text.wording import quote
from nvmecopy.transport.ioctl.kernel import Kernel, read_text
from nvmecopy.transport.ioctl.topology import DeviceNode


class InUseGuard:
    """Refuses writes to disks that Linux is using, and keeps their page caches true."""

    def __init__(self, kernel: Kernel, paths: Mapping[DeviceNode, str] = {}) -> None:
        self._kernel = kernel
        self._paths = paths  # of the nodes that the user has named
        self._held: dict[DeviceNode, int] = {}  # each with its exclusive descriptor

    @contextmanager
    def claim(
        self, reads: list[DeviceNode], writes: list[DeviceNode], force: bool, *, idle: bool = False
    ) -> Iterator[list[int]]:
        """Hold the disks or partitions in `writes`, and with `idle` those in `reads` too.

        Gives the descriptors of the exclusive holds.
        """
        with ExitStack() as stack:
            for disk in writes:
                self._hold(disk, force, stack, "Writing beneath its user can corrupt it", "write")
                if not force:
                    self._check_writable(disk)
            if idle:
                for disk in reads:
                    self._hold(disk, force, stack, "A copy of it could be inconsistent", "copy")
            self._write_back(list(dict.fromkeys(reads + writes)))
            try:
                yield list(self._held.values())
            finally:
                # After a failure too: some blocks may have changed.
                for _, fd in self._each_open(writes):
                    self._kernel.invalidate(fd)

    def open(self, node: DeviceNode, flags: int) -> int:
        path = self._paths.get(node, self._kernel.dev / node.name)
        # In a container, a name under /dev can belong to another device.
        if self._kernel.number(path) != node.number:
            raise OSError(errno.ENOENT, "the node belongs to another device")
        return self._kernel.open(path, flags)

    def _hold(self, disk: DeviceNode, force: bool, stack: ExitStack, risk: str, verb: str) -> None:
        """Open a disk or a partition exclusively, so that no part of it can be mounted."""
        path = self._kernel.dev / disk.name
        reasons = users(self._kernel, disk)
        try:
            if disk not in self._held:
                self._held[disk] = self.open(disk, os.O_RDONLY | os.O_EXCL)
                stack.callback(lambda: os.close(self._held.pop(disk)))
        except OSError as error:
            if error.errno == errno.EBUSY:
                reasons = reasons or ["another program or container holds it exclusively"]
            elif not reasons and not force:
                raise InputError(
                    f"Cannot tell whether {_title(disk)} is in use, because {path} "
                    f"cannot be opened: {error.strerror}. Run as root where that node exists, "
                    f"or add --force to {verb} anyway."
                ) from None
        if reasons and not force:
            raise InputError(
                f"{_title(disk)} ({path}) is in use: {'; '.join(reasons)}. {risk}. Release it, "
                f"or add --force to {verb} anyway."
            )

    def _check_writable(self, disk: DeviceNode) -> None:
        # The driver lets passthrough write to a read-only disk.
        for node in disk.overlapping():
            if node.read("ro") == "1":
                raise InputError(
                    f"{_title(disk)} is marked read-only. Undo that with 'blockdev "
                    f"--setrw {self._kernel.dev / node.name}', or add --force to write anyway."
                )

    def _write_back(self, disks: list[DeviceNode]) -> None:
        # A file system or a volume keeps its dirty pages apart from the disk's.
        if any(users(self._kernel, disk) for disk in disks):
            self._kernel.write_back_all()
        for node, fd in self._each_open(disks):
            try:
                self._kernel.write_back(fd)
            except OSError as error:
                raise TransportError(
                    f"Cached writes to {self._kernel.dev / node.name} cannot be flushed: "
                    f"{error.strerror}. Look for the cause in dmesg.",
                    sent=False,
                ) from None

    def _each_open(self, disks: list[DeviceNode]) -> Iterator[tuple[DeviceNode, int]]:
        """Open each disk and partition that we may. Every one has a cache of its own."""
        for disk in disks:
            for node in disk.overlapping():
                try:
                    fd = self.open(node, os.O_RDONLY)
                except OSError:
                    continue
                try:
                    yield node, fd
                finally:
                    os.close(fd)


def _title(node: DeviceNode) -> str:
    partition = node.read("partition")
    return f"NSID {node.disk.read('nsid')}" + (f", partition {partition}" if partition else "")


def users(kernel: Kernel, disk: DeviceNode) -> list[str]:
    """Say in words what uses any block of a disk or a partition."""
    nodes = {node.number: node for node in disk.overlapping()}
    found = [(nodes[number], use) for number, use in _uses(kernel) if number in nodes]
    for node in nodes.values():
        for holder in sorted(node.folder.glob("holders/*")):
            label = read_text(holder / "dm/name")
            known_as = f" ({quote(label)})" if label else ""
            found.append((node, f"is part of {holder.name}{known_as}"))
    words = (f"{'it' if node == disk else node.name} {use}" for node, use in found)
    return list(dict.fromkeys(words))


def _uses(kernel: Kernel) -> Iterator[tuple[str, str]]:
    """Find what uses each device. Loop devices and nvmet take no exclusive hold."""
    paths = []
    for line in _lines(kernel.proc / "self/mountinfo"):
        _, _, number, _, mount_point, *_, source, _ = line.split(" ")
        use = f"is mounted on {quote(_unescape(mount_point), 200)}"
        yield f"block/{number}", use
        # btrfs reports a number of its own, so look at the source too.
        paths.append((_unescape(source), use))
    for line in _lines(kernel.proc / "swaps")[1:]:
        paths.append((_unescape(line.split()[0]), "is used as swap"))
    for file in kernel.sys.glob("block/loop*/loop/backing_file"):
        paths.append((read_text(file), f"backs {file.parts[-3]}"))
    for file in kernel.sys.glob("kernel/config/nvmet/subsystems/*/namespaces/*/enable"):
        if read_text(file) == "1":
            use = f"is exported by nvmet as {quote(file.parts[-4], 223)}"
            paths.append((read_text(file.with_name("device_path")), use))
    for path, use in paths:
        # Other paths could be on a network file system that does not answer.
        if path.startswith(f"{kernel.dev}/"):
            with suppress(OSError):
                yield kernel.number(path) or "", use


def _lines(path: Path) -> list[str]:
    return [line for line in read_text(path).split("\n") if line]


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
