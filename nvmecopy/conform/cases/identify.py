"""What Identify may say. Only one of these cases sends a command."""

from __future__ import annotations

import re

from nvmecopy.conform import rules
from nvmecopy.conform.cases.case import Case, Cases, refused
from nvmecopy.conform.probe import BashScript, Expect, Skip, Verdict
from nvmecopy.conform.probe_builders import probe, source_range
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.conform.scripts.builder import ScriptBuilder, place_of
from nvmecopy.errors import DeviceError
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, describe_formats, format_mask
from nvmecopy.protocol.identify.controller import ELBAS, Oncs
from nvmecopy.protocol.identify.namespace import (
    PIF_QUALIFIED,
    STCRS,
    IdentifyNamespace,
    NvmNamespace,
)
from nvmecopy.protocol.status import Code

_STORAGE_TAGS = 1 << 0  # 16BPISTS, in PIC
_FULL_MASK = 1 << 1  # 16BPISTM, in PIC
_PI_FIRST = 1 << 3  # in DPC and in DPS
_STS_BOUNDS = {0: (0, 32), 1: (16, 64), 2: (0, 48)}  # by PIF


def fact(
    setup: TestSetup,
    name: str,
    rule: rules.Rule,
    *,
    wording: str,
    observed: str,
    holds: object,
    test: str,
    nsid: int = 0,
    given: str = "",
    readings: str | None = None,
) -> Case:
    """Return a case that Identify has already decided. With `readings`, it can only warn.

    `test` is `holds` for a script: arithmetic in bash on the fields, by their names. There,
    lbaf3 and elbaf3 are the entries of LBA format 3. Where `test` is right only for some formats,
    `given` is arithmetic that holds for those.
    """
    subject = "the controller"
    if nsid:
        name = f"{name}/ns{nsid}"
        subject = f"namespace {nsid}"
    advice = bool(readings) or rule == rules.NVMCSA_SHOULD
    found = Verdict(observed)
    if not holds:
        level = "should" if advice else "shall"
        script = _script(setup, test, given, nsid, wording)
        found = Verdict(observed, level, readings=readings, script=script)
    about = f"What Identify says of {subject}."
    return Case(name, about, lambda _: found, Expect(rule), wording, advice)


def _script(setup: TestSetup, test: str, given: str, nsid: int, wording: str) -> BashScript:
    script = ScriptBuilder(setup)
    if nsid:
        script.require_copy()
        # Every field of an inactive namespace is 0, which is no fault.
        _require(script, "nsze", nsid, f"namespace {nsid} is not active")
    if given:
        _require(script, given, nsid, f"namespace {nsid} has another format")
    values = ", ".join(f"{name.upper()} is ${name}" for name in _read_fields(script, test, nsid))
    script.check(test, f"{values}. Expected: {wording}")
    return script.finish()


def _require(script: ScriptBuilder, test: str, nsid: int, otherwise: str) -> None:
    _read_fields(script, test, nsid)
    script.require(test, otherwise)


def _read_fields(script: ScriptBuilder, test: str, nsid: int) -> list[str]:
    """Have the script read the fields that this arithmetic names, and return their names."""
    names = list(dict.fromkeys(re.findall(r"\b[a-z]+[0-9]*\b", test)))
    for name in names:
        field = name.rstrip("0123456789")
        if field == name:
            script.read_field(name, nsid)
        else:
            script.read_field(name, nsid, place_of(f"{field}s", int(name.removeprefix(field))))
    return names


def cases(setup: TestSetup) -> Cases:
    controller = setup.controller
    copies = bool(controller.oncs & Oncs.COPY)
    ocfs = controller.ocfs
    yield fact(
        setup,
        "identify/formats",
        rules.ADVERTISING,
        wording="descriptor formats if there is Copy, and none if not",
        observed=f"Copy is {copies:d} in ONCS, and the formats are {describe_formats(ocfs)}",
        holds=copies == bool(ocfs),
        test=f"!(oncs & {Oncs.COPY:#x}) == !ocfs",
        readings=None if copies else rules.FORMATS_WITHOUT_COPY,
    )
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
    single = bool(controller.oncs & Oncs.NVMCSA)
    cross = format_mask(CROSS_FORMATS)
    required = controller.ocfs & cross or controller.ver >= rules.AFTER_2_0
    claims = f"ocfs & {cross:#x} || ver >= {rules.AFTER_2_0:#x} || oncs & {Oncs.NVMAFC:#x}"
    return fact(
        setup,
        "identify/nvmcsa",
        rules.NVMCSA_SHALL if required else rules.NVMCSA_SHOULD,
        wording="NVMCSA is 1 in a controller that claims TP4130a",
        observed=f"NVMCSA is {single:d}",
        holds=single or rules.CROSS_NAMESPACE not in setup.proposals,
        test=f"oncs & {Oncs.NVMCSA:#x} || !({claims})",
    )


def _namespace(setup: TestSetup, nsid: int) -> Cases:
    namespace = setup.namespaces.get(nsid)
    if namespace and not namespace.has_blocks:
        return
    yield _usable_format(setup, nsid)
    if namespace is None:
        return
    limits = namespace.identify
    format = namespace.format
    yield fact(
        setup,
        "identify/limits",
        rules.NONZERO_LIMITS,
        nsid=nsid,
        wording="MSSRL and MCL above 0",
        observed=f"MSSRL is {limits.mssrl} and MCL is {limits.mcl}",
        holds=limits.mssrl and limits.mcl,
        test="mssrl && mcl",
    )
    if format.needs_lbafee:
        elbas = bool(setup.controller.ctratt & ELBAS)
        test = f"ctratt & {ELBAS:#x}"
        if format.wide:
            test += f" && (lbaf{limits.format_index} >> 16 & 0xff) >= 12"
        yield fact(
            setup,
            "identify/guard",
            rules.WIDE_GUARDS,
            nsid=nsid,
            wording="ELBAS, and 4 KiB blocks or more under a 32b or 64b guard",
            observed=f"ELBAS is {elbas:d}, and the format is {format}",
            holds=elbas and (not format.wide or format.data_size >= 4096),
            test=test,
            given=_same_format(setup, nsid),
        )


def _usable_format(setup: TestSetup, nsid: int) -> Case:
    error = setup.undescribed.get(nsid)
    case = fact(
        setup,
        "identify/format",
        rules.LEGAL_FORMAT,
        nsid=nsid,
        wording="a format that can be used",
        observed=str(error or setup.namespaces[nsid].format),
        holds=error is None,
        test=f"!({_same_format(setup, nsid)})",
    )
    if isinstance(error, DeviceError):  # Identify failed, so the format is not known
        return case._replace(trial=Skip(str(error)))
    return case


def _same_format(setup: TestSetup, nsid: int) -> str:
    """Return a script's test that a namespace still reports the format that it did."""
    identify, nvm = setup.structures.get(nsid, (IdentifyNamespace(), NvmNamespace()))
    index = identify.format_index
    values = {"flbas": identify.flbas, "dps": identify.dps}
    values[f"lbaf{index}"] = identify.lbafs[index].bits
    if nvm.bits:
        values[f"elbaf{index}"] = nvm.elbafs[index].bits
    return " && ".join(f"{name} == {value:#x}" for name, value in values.items())


def _protection(setup: TestSetup, nsid: int) -> Cases:
    """Yield TP4068c's rules. They read the raw fields, so an illegal namespace has them too."""
    identify, nvm = setup.structures[nsid]
    formats = {
        index: (each.qpif if each.pif == PIF_QUALIFIED else each.pif, each.sts)
        for index, each in enumerate(nvm.elbafs[: identify.format_count])
        if identify.lbafs[index].ds
    }
    yield _sts_bounds(setup, nsid, formats)

    extended = [index for index, (pif, sts) in formats.items() if pif or sts]
    pic = f"PIC is {nvm.pic:#x}"
    observed = pic
    if extended:
        observed += f", and LBA format {extended[0]} has one"
    tags = nvm.pic & _STORAGE_TAGS
    yield fact(
        setup,
        "identify/pic",
        rules.STORAGE_TAGS,
        nsid=nsid,
        wording="16BPISTS (bit 0 of PIC), if any format has a storage tag or a wide guard",
        observed=observed,
        holds=tags or not extended,
        test=f"pic & {_STORAGE_TAGS} || !elbaf{min(extended, default=0)}",
    )
    yield fact(
        setup,
        "identify/stcrs",
        rules.STCRS,
        nsid=nsid,
        wording="STCRS (bit 2 of PIC), if bit 0 is set",
        observed=pic,
        holds=nvm.pic & STCRS or not tags,
        test=f"pic & {STCRS} || !(pic & {_STORAGE_TAGS})",
    )

    pif, sts = formats.get(identify.format_index, (0, 0))
    if identify.dps & 7 and sts and not pif and nvm.pic & _FULL_MASK:
        ones = (1 << sts) - 1
        yield fact(
            setup,
            "identify/lbstm",
            rules.FULL_MASK,
            nsid=nsid,
            wording=f"{sts} ones in LBSTM",
            observed=f"LBSTM is {nvm.lbstm:#x}",
            holds=nvm.lbstm & ones == ones,
            test=f"(lbstm & {ones:#x}) == {ones:#x} || !(pic & {_FULL_MASK})",
            given=_same_format(setup, nsid),
        )
    if setup.controller.ver >= rules.AFTER_1_4:
        yield fact(
            setup,
            "identify/pi-first",
            rules.PI_LAST,
            nsid=nsid,
            wording="bit 3 clear in both",
            observed=f"DPC is {identify.dpc:#x} and DPS is {identify.dps:#x}",
            holds=not (identify.dpc | identify.dps) & _PI_FIRST,
            test=f"!((dpc | dps) & {_PI_FIRST}) || ver < {rules.AFTER_1_4:#x}",
        )


def _sts_bounds(setup: TestSetup, nsid: int, formats: dict[int, tuple[int, int]]) -> Case:
    """Return the case of the first LBA format, of these PIFs and STSs, whose STS is illegal."""
    observed = "every STS is within its bounds"
    test = ""
    given = ""
    for index, (pif, sts) in formats.items():
        least, greatest = _STS_BOUNDS.get(pif, (sts, sts))
        if not least <= sts <= greatest:
            observed = f"LBA format {index} has PIF {pif} and STS {sts}"
            field = f"(elbaf{index} & 0x7f)"
            test = f"{field} >= {least} && {field} <= {greatest}"
            guard_fields = setup.structures[nsid][1].elbafs[index].bits >> 7
            given = f"elbaf{index} >> 7 == {guard_fields}"
            break
    return fact(
        setup,
        "identify/sts",
        rules.STS_BOUNDS,
        nsid=nsid,
        wording="an STS of 0 to 32 with PIF 0, 16 to 64 with PIF 1, and 0 to 48 with PIF 2",
        observed=observed,
        holds=not test,
        test=test,
        given=given,
    )
