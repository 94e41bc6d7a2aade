"""Whether a journal lies where it will outlast the work that it records."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator

from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Note
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.transport.ioctl import kernel, local_disks


def check_journal_place(
    path: str, device: Device, places: Iterable[tuple[Namespace, Extent]], work: str
) -> Iterator[Note]:
    """Refuse a journal in the `places` that `work` reaches, and warn of one that is in memory."""
    if sys.platform != "linux" or not device.transport.traits.real:
        return
    linux = kernel.Kernel()
    folder = os.path.dirname(os.path.realpath(path))
    disks = local_disks.LocalDisks(linux, device.controller)
    for namespace, extent in places:
        for held in disks.beneath(folder, namespace.nsid, namespace.format.data_size):
            if held.overlaps(extent):
                raise InputError(
                    f"{path}: its file system lies in {held} of the namespace, which {work} "
                    "reaches. Keep the journal on another device."
                )
    in_memory = local_disks.in_memory(linux, folder)
    if in_memory:
        yield Note("The journal is in memory. A power loss would erase it. Use a disk.", True)
    elif in_memory is None:
        yield Note(
            "The journal is on an overlay that cannot be traced to a disk. On a live system that "
            "is memory, which a power loss would erase. Use a mounted disk.",
            True,
        )
