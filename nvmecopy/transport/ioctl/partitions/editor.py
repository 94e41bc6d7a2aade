"""Giving a partition a new start: in its table with sfdisk, and in Linux with partx."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import time

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.extent import Extent
from nvmecopy.transport.ioctl import errors, topology
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.ioctl.nodes import BlockNode
from nvmecopy.transport.ioctl.topology import DeviceNode

# sfdisk is to change one entry and no more. Left to itself, it would refuse a disk with a mounted
# partition, wait for a lock, and on a terminal erase the signatures of the data that was moved.
_ONLY_THE_ENTRY = (
    "--quiet",
    "--no-reread",
    "--no-tell-kernel",
    "--wipe=never",
    "--wipe-partitions=never",
)
_SYSTEM_FOLDERS = ("/usr/sbin", "/sbin")  # not on the PATH of cron, or of sudo everywhere
# udev opens a disk's partitions for a moment after each change, and Linux moves none that is open.
_UPDATE_TRIES = 20
_UPDATE_PAUSE = 0.25  # seconds


class PartitionEditor:
    """Changes where one partition starts. Its number, length, type, name and UUID stay."""

    def __init__(self, kernel: Kernel, partition: BlockNode, disk_path: str) -> None:
        self.number = int(partition.node.read("partition"))
        self._kernel = kernel
        self._disk = partition.node.disk
        self._disk_path = disk_path
        self._block_size = partition.block_size
        self._sfdisk = _find_tool("sfdisk")
        self._partx = _find_tool("partx")

    def check(self, extent: Extent) -> None:
        """Refuse now, while no data has moved, a place that sfdisk would refuse afterwards."""
        if complaint := self._run_sfdisk(extent, "--no-act"):
            raise InputError(
                f"sfdisk will not put partition {self.number} at {extent}. It says: {complaint} "
                "Choose another place."
            )

    def write_table(self, extent: Extent) -> None:
        """Put the partition at `extent` in the disk's table. Doing so again is harmless."""
        # sfdisk writes whole pages of the cache, and one can reach from the table into the data.
        # If it had been cached before the data moved, the old data would come back.
        try:
            fd = self._kernel.open(self._disk_path)
        except OSError as error:
            raise errors.open_error(self._disk_path, error) from None
        try:
            self._kernel.invalidate(fd)
        finally:
            os.close(fd)
        if complaint := self._run_sfdisk(extent):
            raise TransportError(f"sfdisk could not change the table. It says: {complaint}")

    def update_linux(self, extent: Extent) -> None:
        """Have Linux take the partition's new place from the table, on each path to the disk."""
        for disk in topology.twins(self._kernel, self._disk):
            path = str(self._kernel.dev / disk.name)
            for _ in range(_UPDATE_TRIES):
                _run([self._partx, "--update", f"--nr={self.number}", path])
                if self._shows(disk, extent):
                    break
                time.sleep(_UPDATE_PAUSE)
            else:
                raise TransportError(
                    f"The data has moved and the table is changed, but Linux does not show "
                    f"partition {self.number} at its new place, so do not use it yet. Close "
                    f"whatever has it open, and run 'partx --update --nr {self.number} {path}'."
                )

    def _shows(self, disk: DeviceNode, extent: Extent) -> bool:
        start = extent.slba * self._block_size // 512
        return any(
            partition.read("partition") == str(self.number) and partition.sectors.slba == start
            for partition in disk.partitions()
        )

    def _run_sfdisk(self, extent: Extent, *flags: str) -> str | None:
        command = [self._sfdisk, *_ONLY_THE_ENTRY, *flags, f"--partno={self.number}"]
        # Plain numbers count the disk's blocks, and are not aligned. Fields left out are kept.
        return _run([*command, self._disk_path], f"{extent.slba},{extent.count}\n")


def _find_tool(name: str) -> str:
    folders = [*os.get_exec_path(), *_SYSTEM_FOLDERS]
    found = shutil.which(name, path=os.pathsep.join(folders))
    if found is None:
        raise InputError(
            f"Moving a partition needs {name}, which is not installed. Install util-linux's "
            f"{name}, or move the blocks with --range and change the table yourself."
        )
    return found


def _run(command: list[str], script: str = "") -> str | None:
    """Run a tool to its end. Return its complaint if it fails, and else None."""
    # If our caller left SIGCHLD ignored, every exit code would read as 0.
    before = signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            errors="replace",
            env=os.environ | {"LOCK_BLOCK_DEVICE": "no"},
            start_new_session=True,  # so that Ctrl-C cannot stop it between the copies of a GPT
        )
    except OSError as error:
        return f"{error.strerror}."
    finally:
        signal.signal(signal.SIGCHLD, before)
    if not done.returncode:
        return None
    complaint = " ".join(done.stderr.split()) or f"exit code {done.returncode}"
    return complaint.removesuffix(".") + "."
