"""Format NVM, Namespace Management and Attachment, and Sanitize."""

from __future__ import annotations

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands import management as wire
from nvmecopy.protocol.commands.admin import Csi, FormatNvm
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.identify.namespace import flbas
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.context import CommandContext, Refusal
from nvmecopy.sim.profiles.model import Zones
from nvmecopy.sim.profiles.populate import sized, zoned_identify
from nvmecopy.sim.state.namespace import MAX_BLOCKS, SHORT_LIST, Volume
from nvmecopy.sim.storage.media import WRITTEN, StoredExtent, filled

_MASK_IS_ALL_ONES = 1 << 1  # 16BPISTM, in PIC
_PI_FIRST, _PI_LAST = 1 << 3, 1 << 4  # in DPC, after a bit for each type
_MAX_NAMESPACES = 1024
_SANICAP_BITS = {wire.CRYPTO_ERASE: 1, wire.BLOCK_ERASE: 2, wire.OVERWRITE: 4}


def abort(call: CommandContext) -> None:
    call.result = 1  # not aborted: commands run one at a time, to their end


def format_nvm(call: CommandContext) -> None:
    command = FormatNvm.from_bits(call.sqe)
    if command.nsid == ALL_NAMESPACES:
        volumes = [volume for volume in call.drive.active.values() if volume.namespace.has_blocks]
    else:
        volumes = [call.active_volume(command.nsid)]
    if command.pi > 3 or command.ses > 2:
        raise Refusal(Code.INVALID_FIELD)
    index = command.lbaf if call.behavior.lbafee else command.lbaf % SHORT_LIST
    formatted = []
    for volume in volumes:
        _check_changeable(call, volume)
        new = _formatted(call, volume, index, command.mset, command.pi | command.pil << 3)
        blocks = min(volume.size_in_bytes // new.namespace.format.data_size, MAX_BLOCKS)
        blocks -= blocks % (new.namespace.zone_size or 1)
        if not blocks:
            raise Refusal(Code.INVALID_FORMAT)
        size = new.namespace.format.data_size
        formatted.append(new.replace(identify=sized(new.identify, blocks, size)))
    for volume in formatted:
        call.drive.wipe(volume.nsid)
        call.drive.put_volume(volume)


def _check_changeable(call: CommandContext, volume: Volume) -> None:
    call.check_reservation(volume.nsid, write=True)
    if volume.write_protection:
        raise Refusal(Code.WRITE_PROTECTED)


def _formatted(
    call: CommandContext,
    volume: Volume,
    index: int,
    extended: bool,
    dps: int,
    lbstm: int | None = None,
) -> Volume:
    """In another format. Without `lbstm`, a storage tag of the same size keeps its mask."""
    identify, nvm = volume.identify, volume.nvm
    if volume.csi not in (Csi.NVM, Csi.ZONED) or index >= identify.format_count:
        raise Refusal(Code.INVALID_FORMAT)
    extended = extended and bool(identify.lbafs[index].ms)
    needed = 1 << (dps & 7) - 1 | (_PI_FIRST if dps & 8 else _PI_LAST) if dps & 7 else 0
    if dps & 7 > 3 or needed & ~identify.dpc:
        raise Refusal(Code.INVALID_FORMAT)
    sts = nvm.elbafs[index].sts
    ones = (1 << min(sts, 64)) - 1
    if lbstm is None:
        lbstm = nvm.lbstm if sts == volume.namespace.format.sts else ones
    new = volume.replace(
        identify=identify.replace(flbas=flbas(index, extended=extended), dps=dps if dps & 7 else 0),
        nvm=nvm.replace(lbstm=lbstm & ones),
    )
    try:
        format = new.namespace.format
    except InputError:
        raise Refusal(Code.INVALID_FORMAT) from None
    if not call.behavior.lbafee and (format.needs_lbafee or new.beyond_short_list):
        raise Refusal(Code.INVALID_NAMESPACE)
    if format.pi_type and not format.wide and nvm.pic & _MASK_IS_ALL_ONES and ~lbstm & ones:
        raise Refusal(Code.INVALID_FIELD)
    return new


def manage_namespace(call: CommandContext) -> None:
    command, drive = wire.NamespaceManagement.from_bits(call.sqe), call.drive
    if command.sel == wire.CREATE:
        _create(call, command.csi)
    elif command.sel == wire.DELETE:
        everything = command.nsid == ALL_NAMESPACES
        volumes = list(drive.volumes.values()) if everything else [_allocated(call, command.nsid)]
        for volume in volumes:
            _check_changeable(call, volume)
        for volume in volumes:
            drive.delete_volume(volume.nsid)
    else:
        raise Refusal(Code.INVALID_FIELD)


def _create(call: CommandContext, csi: int) -> None:
    drive, wanted = call.drive, wire.NewNamespace.decode(call.take(wire.NewNamespace.SIZE))
    if csi not in (Csi.NVM, Csi.ZONED):
        raise Refusal(Code.INVALID_COMMAND_SET)
    if not wanted.nsze or wanted.ncap > wanted.nsze:
        raise Refusal(Code.INVALID_FIELD)
    if wanted.ncap < wanted.nsze:
        raise Refusal(Code.THIN_PROVISIONING_UNSUPPORTED)
    last = min(drive.controller.nn, _MAX_NAMESPACES)
    nsid = next((n for n in range(1, last + 1) if n not in drive.volumes), None)
    if nsid is None:
        raise Refusal(Code.NSID_UNAVAILABLE)
    common = drive.template.identify.replace(nguid=drive.new_nguid(nsid), nmic=wanted.nmic & 1)
    zoned = zoned_identify(Zones(), common.format_count) if csi == Csi.ZONED else None
    volume = _formatted(
        call,
        Volume.new(nsid, csi, common, drive.template.nvm, zoned),
        common.replace(flbas=wanted.flbas).format_index,
        bool(wanted.flbas & 0x10),
        wanted.dps & 0xF,
        wanted.lbstm,
    )
    size = volume.namespace.format.data_size
    if wanted.nsze > MAX_BLOCKS or wanted.nsze * size > drive.unallocated:
        raise Refusal(Code.NAMESPACE_INSUFFICIENT_CAPACITY)
    if wanted.nsze % (volume.namespace.zone_size or 1):
        raise Refusal(Code.INVALID_FIELD)
    identify = sized(volume.identify, wanted.nsze, size)
    drive.put_volume(volume.replace(identify=identify, attached=False))
    call.result = nsid


def _allocated(call: CommandContext, nsid: int) -> Volume:
    call.check_nsid(nsid)
    if nsid not in call.drive.volumes:
        raise Refusal(Code.INVALID_FIELD)
    return call.drive.volumes[nsid]


def attach_namespace(call: CommandContext) -> None:
    """Controllers come and go with connections, so a namespace is attached to all or to none."""
    command = wire.NamespaceAttachment.from_bits(call.sqe)
    volume = _allocated(call, command.nsid)
    if command.sel not in (wire.ATTACH, wire.DETACH):
        raise Refusal(Code.INVALID_FIELD)
    cntlids = wire.decode_controller_list(call.take(4096))
    if not cntlids or not set(cntlids) <= set(call.drive.hosts):
        raise Refusal(Code.CONTROLLER_LIST_INVALID)
    call.check_reservation(volume.nsid, write=True)
    attach = command.sel == wire.ATTACH
    if attach == volume.attached:
        raise Refusal(Code.NAMESPACE_ALREADY_ATTACHED if attach else Code.NAMESPACE_NOT_ATTACHED)
    call.drive.put_volume(volume.replace(attached=attach))


def sanitize(call: CommandContext) -> None:
    """It is over by the time that the command completes."""
    command, drive = wire.Sanitize.from_bits(call.sqe), call.drive
    if command.sanact == wire.EXIT_FAILURE_MODE:
        return
    if not drive.controller.sanicap & _SANICAP_BITS.get(command.sanact, 0):
        raise Refusal(Code.INVALID_FIELD)
    for volume in drive.volumes.values():
        _check_changeable(call, volume)
    overwrites = command.sanact == wire.OVERWRITE
    for volume in drive.volumes.values():
        drive.wipe(volume.nsid)
        namespace = volume.namespace
        if command.ndas and volume.csi == Csi.NVM and namespace.size:
            # However many passes there are, and whether or not they invert, the last one writes
            # the pattern itself, and FFh to the PI (TP4068c, Figure 480).
            block = filled(namespace.format, (command.ovrpat * overwrites).to_bytes(4, "little"))
            drive.media.place(namespace, StoredExtent(0, namespace.size, WRITTEN, *block))
    last = {
        "cdw10": Sqe.from_bits(call.sqe).cdw10,
        "passes": (command.owpass or 16) * overwrites,
        "media_bytes_written": drive.counters()["media_bytes_written"],
    }
    drive.store.put("sanitize", last)
    call.flush = True
