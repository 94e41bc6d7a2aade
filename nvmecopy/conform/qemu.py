"""Keeping from QEMU the commands that would end it, and its user's virtual machine with it.

When a Copy fails before its first range is written, nvme_copy_done (hw/nvme/ctrl.c) accounts for
I/O that was never started. It reads memory that was never set, and aborts unless that happens to
be small. A Copy is therefore sent only if QEMU will refuse it whole, before it looks at any range,
or will get through range 0.
"""

from __future__ import annotations

from nvmecopy.conform import oracle, patterns
from nvmecopy.conform.probe import Probe, Skip
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.plan.quirks import Quirk, quirks_for
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, WIDE_FORMATS, TagOrder
from nvmecopy.protocol.protection.pi import CHECK_REF, PRACT


def check(setup: TestSetup, probe: Probe, order: TagOrder) -> None:
    """Raise Skip if the controller is QEMU's, and this probe could crash it."""
    if Quirk.SMALL_INSERT_BUFFER not in quirks_for(setup.controller):
        return
    _check_insertion(setup, probe)
    if setup.allow_qemu_crash or _refused_whole(setup, probe):
        return
    if order != "big" or _range_0_may_fail(setup, probe) or _mixes_block_sizes(setup, probe):
        raise Skip(
            "It could crash QEMU, and the virtual machine with it. --allow-qemu-crash sends it."
        )


def _refused_whole(setup: TestSetup, probe: Probe) -> bool:
    """Return whether one of the checks in nvme_copy itself ends the command."""
    limits = probe.area.namespace.identify
    disabled = probe.cdfe is not None and not probe.cdfe >> probe.format & 1
    return bool(
        probe.bad_nsid is not None
        or not setup.controller.ocfs >> probe.format & 1
        or (probe.format in CROSS_FORMATS and disabled)
        or len(probe.ranges) > limits.msrc + 1
        or probe.total > limits.mcl
        or setup.has_wide_guard(probe.area) != (probe.format in WIDE_FORMATS)
    )


def _range_0_may_fail(setup: TestSetup, probe: Probe) -> bool:
    first = probe.ranges[0]
    format = probe.area.format
    source = setup.areas.get(first.nsid)
    if source is None or probe.condition:
        return True
    if probe.format in CROSS_FORMATS and probe.overlapped_by(first):
        return True
    if probe.dulbe and first.slba in patterns.hole(source):
        return True
    # QEMU also fails two things that are legal: inserting or stripping a wide guard, and a checked
    # reference tag that rolls over.
    if source.format.wide != format.wide:
        return True
    for own, prinfo, tags in (
        (source.format, probe.prinfor, first.tags),
        (format, probe.prinfow, probe.tags),
    ):
        checked = own.pi_type and prinfo & CHECK_REF
        if checked and (tags & own.ref_mask) + first.blocks > own.ref_mask + 1:
            return True
    return oracle.may_fail(setup, probe._replace(ranges=(first,)))


def _mixes_block_sizes(setup: TestSetup, probe: Probe) -> bool:
    """Return whether PI could be made for blocks of another size, which overruns a buffer."""
    sources = [setup.namespaces.get(entry.nsid) for entry in probe.ranges]
    sizes = {source.format.data_size for source in sources if source and source.has_blocks}
    return bool((probe.prinfor | probe.prinfow) & PRACT and sizes - {probe.area.format.data_size})


def _check_insertion(setup: TestSetup, probe: Probe) -> None:
    """Refuse an insertion whose PI has no room in QEMU's buffer. No flag allows that."""
    if not probe.area.format.pi_type:
        return
    # Any range may be read from any of the command's namespaces.
    needed = max(entry.blocks for entry in probe.ranges) * probe.area.format.stride
    for entry in probe.ranges:
        source = setup.namespaces.get(entry.nsid)
        if source is None or source.format.pi_type:
            continue
        if needed > source.identify.mssrl * source.format.data_size:
            raise Skip(
                f"Inserting PI in a range this close to namespace {entry.nsid}'s MSSRL would "
                "overflow a buffer in QEMU. It needs a larger MSSRL there."
            )
