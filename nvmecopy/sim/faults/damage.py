"""Spoiling stored blocks, or replacing a namespace, behind the controller's back."""

from __future__ import annotations

import os

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.copy_rules import bounds_violations
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.sim.faults.triggers import KINDS, Fault, arm
from nvmecopy.sim.state.shared import LOST_BLOCKS, REPLACED_NAMESPACES, SharedState
from nvmecopy.sim.storage.media import PATTERN, UNREADABLE, WRITTEN, StoredExtent, contents, flip

MAX_BLOCKS = 4096  # that one fault rewrites

_FIELDS = {
    "bad-guard": "guard",
    "bad-app-tag": "app_tag",
    "bad-ref-tag": "ref_tag",
    "bad-storage-tag": "storage_tag",
}


def inject(shared: SharedState, fault: Fault) -> None:
    """Do a fault's damage now, or arm it if it waits for a command."""
    if "nsid" in KINDS[fault.checked().kind]:
        _check_namespace(shared, fault.nsid)
    if fault.waits:
        arm(shared, fault)
    else:
        _damage(shared, fault)


def replace_namespace(shared: SharedState, nsid: int) -> None:
    """Give an NSID to another disk of the same size and format, as an array's administrator can.

    The new disk has its own identifiers and no reservation. It is full of the pattern, so that any
    block that a job moves on it shows.
    """
    old = shared.allocated.get(nsid)
    if old is None:
        return
    identify = old.identify.replace(nguid=os.urandom(8) + nsid.to_bytes(8), eui64=bytes(8))
    shared.delete_namespace(nsid)
    shared.put_namespace(old.replace(identify=identify))
    if old.csi == Csi.NVM:
        shared.media.place(old.facts, StoredExtent(0, old.facts.size, PATTERN))
    shared.count_change(REPLACED_NAMESPACES)


def _check_namespace(shared: SharedState, nsid: int) -> None:
    with_blocks = [each for each, ns in shared.allocated.items() if ns.facts.has_blocks]
    if nsid not in with_blocks:
        known = ", ".join(map(str, with_blocks))
        raise InputError(f"there is no namespace {nsid} with blocks. Use one of: {known}.")


def _damage(shared: SharedState, fault: Fault) -> None:
    namespace = shared.allocated[fault.nsid].facts
    for violation in bounds_violations(namespace, fault.lba, fault.count):
        raise InputError(f"{violation.message}. Choose other blocks.")
    shared.flush_cache()
    if fault.kind == "unreadable":
        shared.media.place(namespace, StoredExtent(fault.lba, fault.count, UNREADABLE))
        shared.count_change(LOST_BLOCKS)
        return
    _check(namespace, fault)
    for lba in range(fault.lba, fault.lba + fault.count):
        found = shared.media.extents(namespace, lba, 1)
        if not found or found[0].kind not in (WRITTEN, PATTERN):
            raise InputError(
                f"LBA {lba} of namespace {namespace.nsid} holds no data to spoil. Write it first."
            )
        shared.media.write(
            namespace, lba, _spoil(namespace, contents(namespace, 1, found[0]), fault)
        )


def _check(namespace: Namespace, fault: Fault) -> None:
    format = namespace.format
    if fault.count > MAX_BLOCKS:
        raise InputError(f"one {fault.kind} fault spoils {MAX_BLOCKS} blocks at most. Use fewer.")
    if fault.bit >= format.data_size * 8:
        raise InputError(f"a block's last bit is {format.data_size * 8 - 1}. Choose another.")
    widths = {"bad-ref-tag": format.ref_bits, "bad-storage-tag": format.sts}
    if fault.kind in _FIELDS and not (format.pi_type and widths.get(fault.kind, 1)):
        field = _FIELDS[fault.kind].replace("_", " ")
        raise InputError(f"namespace {namespace.nsid} ({format}) has no {field}. Choose another.")


def _spoil(namespace: Namespace, block: Blocks, fault: Fault) -> Blocks:
    format = namespace.format
    if fault.kind == "flip-bit":
        return block._replace(data=flip(block.data, 0, format.data_size, fault.bit))
    (sound,) = pi.unpack(format, block.metadata)
    field = _FIELDS[fault.kind]
    # A storage tag is spoiled in the lowest bit that a check compares.
    mask = format.storage_mask if field == "storage_tag" else 1
    spoiled = sound._replace(**{field: getattr(sound, field) ^ (mask & -mask or 1)})
    return block._replace(metadata=pi.pack(format, [spoiled], block.metadata))
