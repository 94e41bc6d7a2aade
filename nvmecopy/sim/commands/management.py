"""Format NVM, Namespace Management and Attachment, and Sanitize."""

from __future__ import annotations

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands import management as wire
from nvmecopy.protocol.commands.admin import Csi, FormatNvm
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.identify.namespace import flbas
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.profiles.model import Zones
from nvmecopy.sim.profiles.populate import sized, zoned_identify
from nvmecopy.sim.refusal import Refusal
from nvmecopy.sim.state.namespace import (
    MAX_BLOCKS,
    PI_FIRST,
    PI_LAST,
    SHORT_LIST,
    AllocatedNamespace,
    without_pi_first,
)
from nvmecopy.sim.storage.media import WRITTEN, StoredExtent, filled

_MASK_IS_ALL_ONES = 1 << 1  # 16BPISTM, in PIC
_MAX_NAMESPACES = 1024
_SANICAP_BITS = {wire.CRYPTO_ERASE: 1, wire.BLOCK_ERASE: 2, wire.OVERWRITE: 4}


def abort(context: CommandContext) -> None:
    context.result = 1  # not aborted: commands run one at a time, to their end


def format_nvm(context: CommandContext) -> None:
    command = FormatNvm.from_bits(context.sqe)
    if command.nsid == ALL_NAMESPACES:
        allocated = [ns for ns in context.shared.active.values() if ns.facts.has_blocks]
    else:
        allocated = [context.active_namespace(command.nsid)]
    if command.pi > 3 or command.ses > 2:
        raise Refusal(Code.INVALID_FIELD)
    index = command.lbaf if context.behavior.lbafee else command.lbaf % SHORT_LIST
    formatted = []
    for ns in allocated:
        _check_changeable(context, ns)
        new = _formatted(context, ns, index, command.mset, command.pi | command.pil << 3)
        blocks = min(ns.size_in_bytes // new.facts.format.data_size, MAX_BLOCKS)
        blocks -= blocks % (new.facts.zone_size or 1)
        if not blocks:
            raise Refusal(Code.INVALID_FORMAT)
        size = new.facts.format.data_size
        formatted.append(new.replace(identify=sized(new.identify, blocks, size)))
    for ns in formatted:
        context.shared.wipe(ns.nsid)
        context.shared.put_namespace(ns)


def _check_changeable(context: CommandContext, ns: AllocatedNamespace) -> None:
    context.check_reservation(ns.nsid, write=True)
    if ns.write_protection:
        raise Refusal(Code.WRITE_PROTECTED)


def _formatted(
    context: CommandContext,
    ns: AllocatedNamespace,
    index: int,
    extended: bool,
    dps: int,
    lbstm: int | None = None,
) -> AllocatedNamespace:
    """Return the namespace in another format.

    Without `lbstm`, a storage tag of the same size keeps its mask.
    """
    identify = ns.identify
    nvm = ns.nvm
    if ns.csi not in (Csi.NVM, Csi.ZONED) or index >= identify.format_count:
        raise Refusal(Code.INVALID_FORMAT)
    extended = extended and bool(identify.lbafs[index].ms)
    pi_type = dps & 7
    needed = _dpc_for(dps)
    offered = identify.dpc | context.shared.template.identify.dpc & PI_FIRST
    if pi_type > 3 or needed & ~offered:
        raise Refusal(Code.INVALID_FORMAT)
    sts = nvm.elbafs[index].sts
    ones = (1 << min(sts, 64)) - 1
    if lbstm is None:
        lbstm = nvm.lbstm if sts == ns.facts.format.sts else ones
    new = ns.replace(
        identify=identify.replace(
            flbas=flbas(index, extended=extended),
            dps=dps if pi_type else 0,
            dpc=identify.dpc | needed,
        ),
        nvm=nvm.replace(lbstm=lbstm & ones),
    )
    try:
        format = new.facts.format
    except InputError:
        raise Refusal(Code.INVALID_FORMAT) from None
    if not context.behavior.lbafee and (format.needs_lbafee or new.beyond_short_list):
        raise Refusal(Code.INVALID_NAMESPACE)
    if format.pi_type and not format.wide and nvm.pic & _MASK_IS_ALL_ONES and ~lbstm & ones:
        raise Refusal(Code.INVALID_FIELD)
    return new


def _dpc_for(dps: int) -> int:
    """Return the bits of DPC that these protection settings need: their type and position."""
    pi_type = dps & 7
    if not pi_type:
        return 0
    position = PI_FIRST if dps & PI_FIRST else PI_LAST
    return 1 << (pi_type - 1) | position


def manage_namespace(context: CommandContext) -> None:
    command = wire.NamespaceManagement.from_bits(context.sqe)
    shared = context.shared
    if command.sel == wire.CREATE:
        _create(context, command.csi)
    elif command.sel == wire.DELETE:
        if command.nsid == ALL_NAMESPACES:
            allocated = list(shared.allocated.values())
        else:
            allocated = [_allocated(context, command.nsid)]
        for ns in allocated:
            _check_changeable(context, ns)
        for ns in allocated:
            shared.delete_namespace(ns.nsid)
    else:
        raise Refusal(Code.INVALID_FIELD)


def _create(context: CommandContext, csi: int) -> None:
    shared = context.shared
    wanted = wire.NewNamespace.decode(context.take(wire.NewNamespace.SIZE))
    if csi not in (Csi.NVM, Csi.ZONED):
        raise Refusal(Code.INVALID_COMMAND_SET)
    if not wanted.nsze or wanted.ncap > wanted.nsze:
        raise Refusal(Code.INVALID_FIELD)
    if wanted.ncap < wanted.nsze:
        raise Refusal(Code.THIN_PROVISIONING_UNSUPPORTED)
    last = min(shared.controller.nn, _MAX_NAMESPACES)
    nsid = next((n for n in range(1, last + 1) if n not in shared.allocated), None)
    if nsid is None:
        raise Refusal(Code.NSID_UNAVAILABLE)
    common = shared.template.identify.replace(nguid=shared.new_nguid(nsid), nmic=wanted.nmic & 1)
    common = without_pi_first(common, shared.controller.ver)
    zoned = zoned_identify(Zones(), common.format_count) if csi == Csi.ZONED else None
    ns = _formatted(
        context,
        AllocatedNamespace.new(nsid, csi, common, shared.template.nvm, zoned),
        common.replace(flbas=wanted.flbas).format_index,
        bool(wanted.flbas & 0x10),
        wanted.dps & 0xF,
        wanted.lbstm,
    )
    size = ns.facts.format.data_size
    if wanted.nsze > MAX_BLOCKS or wanted.nsze * size > shared.unallocated:
        raise Refusal(Code.NAMESPACE_INSUFFICIENT_CAPACITY)
    if wanted.nsze % (ns.facts.zone_size or 1):
        raise Refusal(Code.INVALID_FIELD)
    identify = sized(ns.identify, wanted.nsze, size)
    shared.put_namespace(ns.replace(identify=identify, attached=False))
    context.result = nsid


def _allocated(context: CommandContext, nsid: int) -> AllocatedNamespace:
    context.check_nsid(nsid)
    if nsid not in context.shared.allocated:
        raise Refusal(Code.INVALID_FIELD)
    return context.shared.allocated[nsid]


def attach_namespace(context: CommandContext) -> None:
    """Attach a namespace to all controllers or to none, since they come and go with connections."""
    command = wire.NamespaceAttachment.from_bits(context.sqe)
    ns = _allocated(context, command.nsid)
    if command.sel not in (wire.ATTACH, wire.DETACH):
        raise Refusal(Code.INVALID_FIELD)
    cntlids = wire.decode_controller_list(context.take(4096))
    if not cntlids or not set(cntlids) <= set(context.shared.hosts):
        raise Refusal(Code.CONTROLLER_LIST_INVALID)
    context.check_reservation(ns.nsid, write=True)
    attach = command.sel == wire.ATTACH
    if attach and ns.attached:
        raise Refusal(Code.NAMESPACE_ALREADY_ATTACHED)
    if not attach and not ns.attached:
        raise Refusal(Code.NAMESPACE_NOT_ATTACHED)
    context.shared.put_namespace(ns.replace(attached=attach))


def sanitize(context: CommandContext) -> None:
    """Erase every namespace. The operation is over by the time that the command completes."""
    command = wire.Sanitize.from_bits(context.sqe)
    shared = context.shared
    if command.sanact == wire.EXIT_FAILURE_MODE:
        return
    if not shared.controller.sanicap & _SANICAP_BITS.get(command.sanact, 0):
        raise Refusal(Code.INVALID_FIELD)
    for ns in shared.allocated.values():
        _check_changeable(context, ns)
    overwrites = command.sanact == wire.OVERWRITE
    for ns in shared.allocated.values():
        shared.wipe(ns.nsid)
        namespace = ns.facts
        if command.ndas and ns.csi == Csi.NVM and namespace.size:
            # However many passes there are, and whether or not they invert, the last one writes
            # the pattern itself, and FFh to the PI (TP4068c, Figure 480).
            block = filled(namespace.format, (command.ovrpat * overwrites).to_bytes(4, "little"))
            shared.media.place(namespace, StoredExtent(0, namespace.size, WRITTEN, *block))
    last = {
        "cdw10": Sqe.from_bits(context.sqe).cdw10,
        "passes": (command.owpass or 16) * overwrites,
        "media_bytes_written": shared.counters()["media_bytes_written"],
    }
    shared.store.put("sanitize", last)
    context.flush = True
