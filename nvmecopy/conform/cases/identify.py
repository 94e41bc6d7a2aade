"""What Identify may say. Only one of these cases sends a command."""

from __future__ import annotations

from nvmecopy.conform import rules
from nvmecopy.conform.cases.case import Case, Cases, refused
from nvmecopy.conform.probe import Expect, ReproLine, Skip, Verdict
from nvmecopy.conform.probe_builders import probe, source_range
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, describe_formats, format_mask
from nvmecopy.protocol.identify.controller import ELBAS, Oncs
from nvmecopy.protocol.identify.namespace import PIF_QUALIFIED, STCRS
from nvmecopy.protocol.status import Code

_STORAGE_TAGS = 1 << 0  # 16BPISTS, in PIC
_FULL_MASK = 1 << 1  # 16BPISTM, in PIC
_PI_FIRST = 1 << 3  # in DPC and in DPS
_STS_BOUNDS = {0: (0, 32), 1: (16, 64), 2: (0, 48)}  # by PIF


def _fact(
    name: str,
    rule: rules.Rule,
    wording: str,
    observed: str,
    holds: object,
    nsid: int = 0,
    readings: str | None = None,
) -> Case:
    """Return a case that Identify has already decided. With `readings`, it can only warn."""
    steps = [ReproLine("id-ctrl", ())]
    if nsid:
        name = f"{name}/ns{nsid}"
        flags = (f"--namespace-id={nsid}",)
        steps = [ReproLine("id-ns", flags)]
        if rule not in (rules.NONZERO_LIMITS, rules.PI_LAST):
            steps.append(ReproLine("nvm-id-ns", flags))
    advice = bool(readings) or rule == rules.NVMCSA_SHOULD
    found = Verdict(observed)
    if not holds:
        level = "should" if advice else "shall"
        found = Verdict(observed, level, readings=readings, steps=tuple(steps))
    about = f"What Identify says of {f'namespace {nsid}' if nsid else 'the controller'}."
    return Case(f"identify/{name}", about, lambda _: found, Expect(rule), wording, advice)


def cases(setup: TestSetup) -> Cases:
    controller = setup.controller
    copies = bool(controller.oncs & Oncs.COPY)
    ocfs = controller.ocfs
    observed = f"Copy is {copies:d} in ONCS, and the formats are {describe_formats(ocfs)}"
    wording = "descriptor formats if there is Copy, and none if not"
    readings = None if copies else rules.FORMATS_WITHOUT_COPY
    yield _fact("formats", rules.ADVERTISING, wording, observed, copies == bool(ocfs), 0, readings)
    if not copies:
        for area in list(setup.areas.values())[:1]:
            made = probe(area, int(area.format.wide), source_range(area, 1))
            expect = refused(Code.INVALID_OPCODE, rules.ADVERTISING)
            yield Case("identify/no-copy", "A Copy, though ONCS has none.", made, expect)
        return
    yield _single_atomicity(setup)
    for nsid in setup.active:
        yield from _namespace(setup, nsid)
        if nsid in setup.structures and rules.ENHANCED_PI in setup.proposals:
            yield from _protection(setup, nsid)


def _single_atomicity(setup: TestSetup) -> Case:
    controller = setup.controller
    single = bool(setup.controller.oncs & Oncs.NVMCSA)
    required = controller.ocfs & format_mask(CROSS_FORMATS) or controller.ver >= rules.AFTER_2_0
    rule = rules.NVMCSA_SHALL if required else rules.NVMCSA_SHOULD
    holds = single or rules.CROSS_NAMESPACE not in setup.proposals
    wording = "NVMCSA is 1 in a controller that claims TP4130a"
    return _fact("nvmcsa", rule, wording, f"NVMCSA is {single:d}", holds)


def _namespace(setup: TestSetup, nsid: int) -> Cases:
    namespace = setup.namespaces.get(nsid)
    wording = "a format that can be used"
    if namespace is None:
        error = setup.undescribed[nsid]
        case = _fact("format", rules.LEGAL_FORMAT, wording, str(error), False, nsid)
        if not isinstance(error, InputError):  # Identify failed, so the format is not known
            case = case._replace(trial=Skip(str(error)))
        yield case
        return
    if not namespace.has_blocks:
        return
    limits = namespace.identify
    format = namespace.format
    yield _fact("format", rules.LEGAL_FORMAT, wording, str(format), True, nsid)
    observed = f"MSSRL is {limits.mssrl} and MCL is {limits.mcl}"
    holds = limits.mssrl and limits.mcl
    yield _fact("limits", rules.NONZERO_LIMITS, "MSSRL and MCL above 0", observed, holds, nsid)
    if format.needs_lbafee:
        elbas = bool(setup.controller.ctratt & ELBAS)
        holds = elbas and (not format.wide or format.data_size >= 4096)
        wording = "ELBAS, and 4 KiB blocks or more under a 32b or 64b guard"
        observed = f"ELBAS is {elbas:d}, and the format is {format}"
        yield _fact("guard", rules.WIDE_GUARDS, wording, observed, holds, nsid)


def _protection(setup: TestSetup, nsid: int) -> Cases:
    """Yield TP4068c's rules. They read the raw fields, so an illegal namespace has them too."""
    identify, nvm = setup.structures[nsid]
    formats = {
        index: (each.qpif if each.pif == PIF_QUALIFIED else each.pif, each.sts)
        for index, each in enumerate(nvm.elbafs[: identify.format_count])
        if identify.lbafs[index].ds
    }
    outside = [
        f"LBA format {index} has PIF {pif} and STS {sts}"
        for index, (pif, sts) in formats.items()
        if pif in _STS_BOUNDS and not _STS_BOUNDS[pif][0] <= sts <= _STS_BOUNDS[pif][1]
    ]
    wording = "an STS of 0 to 32 with PIF 0, 16 to 64 with PIF 1, and 0 to 48 with PIF 2"
    observed = outside[0] if outside else "every STS is within its bounds"
    yield _fact("sts", rules.STS_BOUNDS, wording, observed, not outside, nsid)

    extended = [index for index, (pif, sts) in formats.items() if pif or sts]
    pic = f"PIC is {nvm.pic:#x}"
    tags = nvm.pic & _STORAGE_TAGS
    observed = f"{pic}, and LBA format {extended[0]} has one" if extended else pic
    wording = "16BPISTS (bit 0 of PIC), if any format has a storage tag or a wide guard"
    yield _fact("pic", rules.STORAGE_TAGS, wording, observed, tags or not extended, nsid)
    wording = "STCRS (bit 2 of PIC), if bit 0 is set"
    yield _fact("stcrs", rules.STCRS, wording, pic, nvm.pic & STCRS or not tags, nsid)

    pif, sts = formats.get(identify.format_index, (0, 0))
    if identify.dps & 7 and sts and not pif and nvm.pic & _FULL_MASK:
        wording = f"{sts} ones in LBSTM"
        observed = f"LBSTM is {nvm.lbstm:#x}"
        ones = (1 << sts) - 1
        yield _fact("lbstm", rules.FULL_MASK, wording, observed, nvm.lbstm & ones == ones, nsid)
    if setup.controller.ver >= rules.AFTER_1_4:
        observed = f"DPC is {identify.dpc:#x} and DPS is {identify.dps:#x}"
        holds = not (identify.dpc | identify.dps) & _PI_FIRST
        yield _fact("pi-first", rules.PI_LAST, "bit 3 clear in both", observed, holds, nsid)
