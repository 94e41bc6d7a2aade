"""Each expectation is the proposals' own: a status, and the range at fault or None."""

import pytest

from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.commands.copy import Copy, descriptor_layout
from nvmecopy.protocol.copy_rules import violations
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Facts, Namespace, block_format
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, LbaFormat, NvmNamespace
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.compatibility import incompatibility

PRACT, REF = 8, 1
PLAIN, TWIN, BIG, SPARE, T1, T2, T3, ROOMY, G32, G64, NO_REF, LOCKED, KV, INACTIVE = range(1, 15)
FORMATS = {
    PLAIN: BlockFormat(4096),
    TWIN: BlockFormat(4096),
    BIG: BlockFormat(8192),
    SPARE: BlockFormat(4096, 8),
    T1: BlockFormat(4096, 8, 1),
    T2: BlockFormat(4096, 8, 2),
    T3: BlockFormat(4096, 8, 3),
    ROOMY: BlockFormat(4096, 16, 1),
    G32: BlockFormat(4096, 16, 1, 32, sts=64),
    G64: BlockFormat(4096, 16, 1, 64),
    NO_REF: BlockFormat(4096, 8, 3, sts=32),
    LOCKED: BlockFormat(4096),
}
SIZE = 1 << 40
LIMITS = IdentifyNamespace(mssrl=4, mcl=9, msrc=2)
NAMESPACES = {
    nsid: Namespace(nsid, SIZE, format, LIMITS.replace(nsattr=nsid == LOCKED))
    for nsid, format in FORMATS.items()
} | {KV: Namespace.without_blocks(KV, Csi.KEY_VALUE)}
CONTROLLER = IdentifyController(oncs=1 << 8, ocfs=0b1111, nn=INACTIVE, ctratt=1 << 15)
FACTS = Facts(NAMESPACES, CONTROLLER, HostBehavior(lbafee=1, cdfe=0b1100), NAMESPACES)


def part(snsid=0, slba=0, count=1, tags=0):
    return {"snsid": snsid, "slba": slba, "nlb": count - 1, "tags": tags}


def faults(nsid, format, *parts, facts=FACTS, **fields):
    ranges = [descriptor_layout(format)(**each) for each in parts or [part(nsid)]]
    copy = Copy(**{"nsid": nsid, "format": format, "sdlba": 100, "nr": len(ranges) - 1} | fields)
    return [(each.status, each.range) for each in violations(copy, ranges, facts)]


RULES = {
    "at every limit": (PLAIN, 0, [part(count=4)] * 2 + [part()], {}, []),
    "past MSRC": (PLAIN, 0, [part()] * 4, {}, [(0x183, None)]),
    "past MCL": (PLAIN, 0, [part(count=4)] * 2 + [part(count=2)], {}, [(0x183, None)]),
    "past MSSRL": (PLAIN, 0, [part(), part(count=5)], {}, [(0x183, 1)]),
    "the last blocks": (PLAIN, 0, [part(0, SIZE - 2, 2)], {"sdlba": SIZE - 4}, []),
    "source past the end": (PLAIN, 0, [part(0, SIZE - 1, 2)], {}, [(0x080, 0)]),
    "destination past the end": (PLAIN, 0, [part()] * 2, {"sdlba": SIZE - 1}, [(0x080, None)]),
    "write protected": (LOCKED, 0, [], {}, [(0x020, None)]),
    "write protected source": (PLAIN, 2, [part(LOCKED)], {}, []),
    "reserved format": (PLAIN, 4, [], {}, [(0x002, None)]),
    "NSID 0": (0, 0, [], {}, [(0x00B, None)]),
    "inactive NSID": (INACTIVE, 0, [], {}, [(0x002, None)]),
    "destination without blocks": (KV, 0, [], {}, [(0x001, None)]),
    "SNSID 0": (PLAIN, 2, [part(PLAIN), part(0)], {}, [(0x00B, 1)]),
    "SNSID FFFFFFFFh": (PLAIN, 3, [part(0xFFFF_FFFF)], {}, [(0x00B, 0)]),
    "SNSID above NN": (PLAIN, 2, [part(INACTIVE + 1)], {}, [(0x00B, 0)]),
    "inactive SNSID": (PLAIN, 2, [part(INACTIVE)], {}, [(0x002, 0)]),
    "SNSID is reserved in 1h": (PLAIN, 1, [part(INACTIVE)], {}, []),
    "source without blocks": (T1, 2, [part(KV), part(T1)], {}, [(0x185, 0)]),
    "overlap in 0h is a should": (PLAIN, 0, [part(0, 100)], {}, [(None, 0)]),
    "overlap with a later range's place": (PLAIN, 2, [part(1, 101), part(1)], {}, [(0x187, 0)]),
    "overlap by the first block": (PLAIN, 3, [part(1, 99, 2)], {}, [(0x187, 0)]),
    "neighbours": (PLAIN, 2, [part(1, 99), part(1, 102)], {}, []),
    "the same LBAs elsewhere": (PLAIN, 2, [part(TWIN, 100)], {}, []),
    "another block size": (PLAIN, 2, [part(TWIN), part(BIG)], {}, [(0x185, 1)]),
    "another metadata size": (PLAIN, 2, [part(SPARE)], {}, [(0x185, 0)]),
    "another type": (T1, 2, [part(T2)], {}, [(0x185, 0)]),
    "PRINFO without PI": (PLAIN, 0, [part(tags=7)], {"prinfor": 15, "prinfow": 7}, []),
    "PRACT 1 and 0": (T1, 0, [], {"prinfor": PRACT}, [(0x002, None)]),
    "PRACT 0 and 1": (T1, 2, [], {"prinfow": PRACT}, [(0x002, None)]),
    "insert": (G64, 3, [part(PLAIN)], {"prinfow": PRACT}, []),
    "insert without PRACT": (T1, 2, [part(PLAIN)], {"prinfor": PRACT}, [(0x185, None)]),
    "insert in more metadata": (ROOMY, 2, [part(PLAIN)], {"prinfow": PRACT}, [(0x185, 0)]),
    "insert over metadata": (T1, 2, [part(SPARE)], {"prinfow": PRACT}, [(0x185, 0)]),
    "insert, then PI": (T1, 2, [part(PLAIN), part(T1)], {"prinfow": PRACT}, [(0x185, 1)]),
    "pass, then no PI": (T1, 2, [part(T1), part(PLAIN)], {}, [(0x185, 1)]),
    "strip any mix of PI": (PLAIN, 3, [part(T1), part(T3), part(G32)], {"prinfor": PRACT}, []),
    "strip without PRACT": (PLAIN, 2, [part(T1)], {"prinfow": PRACT}, [(0x185, None)]),
    "strip more metadata": (PLAIN, 2, [part(ROOMY)], {"prinfor": PRACT}, [(0x185, 0)]),
    "strip, then no PI": (PLAIN, 2, [part(T1), part(TWIN)], {"prinfor": PRACT}, [(0x185, 1)]),
    "no PI, then PI": (PLAIN, 2, [part(TWIN), part(T1)], {"prinfor": PRACT}, [(0x185, 1)]),
    "wrong EILBRT": (T1, 0, [part(0, 5, tags=5), part(0, 6)], {"prinfor": REF}, [(0x181, 1)]),
    "wrong ILBRT": (T1, 0, [], {"prinfow": REF, "tags": 101}, [(0x181, None)]),
    "unchecked tags": (T1, 0, [part(tags=9)], {"prinfor": 6, "prinfow": 6}, []),
    "32 bits of the LBA": (T1, 0, [part(0, 1 << 32 | 5, tags=5)], {"prinfor": REF}, []),
    "48 bits of the LBA": (G64, 1, [part(0, 1 << 32 | 5, tags=5)], {"prinfor": REF}, [(0x181, 0)]),
    "16 bits, under STS 64": (G32, 1, [part(0, 0x1_0005, tags=0xF_0005)], {"prinfor": REF}, []),
    "any tag on Type 2": (T2, 0, [part(tags=9)], {"prinfor": REF, "prinfow": REF}, []),
    "Type 3, read side": (T3, 0, [], {"prinfor": REF}, [(0x181, 0)]),
    "Type 3, write side": (T3, 0, [], {"prinfow": REF}, [(0x181, None)]),
    "no reference tag to check": (NO_REF, 0, [], {"prinfor": REF, "prinfow": REF}, []),
}


@pytest.mark.parametrize("name", RULES)
def test_a_command_has_the_faults_that_the_proposals_name_and_no_others(name):
    nsid, format, parts, fields, expected = RULES[name]
    assert faults(nsid, format, *parts, **fields) == expected


@pytest.mark.parametrize(
    ("nsid", "legal"), [(SPARE, (0, 1, 2, 3)), (T1, (0, 2)), (G32, (1, 3)), (G64, (1, 3))]
)
def test_the_destinations_guard_decides_the_descriptor_format(nsid, legal):
    for format in range(4):
        assert faults(nsid, format) == ([] if format in legal else [(0x00B, None)])


def test_a_format_that_is_unsupported_or_not_enabled_is_that_before_it_is_a_misfit():
    lacking = FACTS._replace(controller=CONTROLLER.replace(ocfs=0b0101))
    disabled = FACTS._replace(behavior=HostBehavior(lbafee=1, cdfe=0b0100))
    assert faults(T1, 1, facts=lacking) == faults(T1, 3, facts=disabled) == [(0x002, None)]
    assert faults(T1, 2, facts=lacking) == faults(T1, 2, facts=disabled) == []


def test_lbafee_guards_storage_tags_and_wide_guards_on_both_sides():
    facts = FACTS._replace(behavior=HostBehavior(cdfe=0b1100))
    assert faults(NO_REF, 0, facts=facts) == faults(G64, 1, facts=facts) == [(0x00B, None)]
    without_elbas = facts._replace(controller=CONTROLLER.replace(ctratt=0))
    assert faults(G64, 1, facts=without_elbas) == []
    assert faults(PLAIN, 3, part(G64), prinfor=PRACT, facts=facts) == [(0x00B, 0)]
    assert faults(T1, 0, facts=facts) == []


def test_what_is_unknown_breaks_no_rule():
    assert faults(7, 3, part(9, 1 << 63, 0x1_0000), prinfor=15, facts=Facts({})) == []


@pytest.mark.parametrize(
    ("change", "matches"),
    [
        ({"extended": True}, True),
        ({"lbstm": 0xFF}, True),  # the bits above STS are ignored
        ({"lbstm": 0x7F}, False),
        ({"pi_first": True}, False),  # DPS differs, though the PI is all the metadata
        ({"pifa": 1}, False),
        ({"qualified": True}, False),
    ],
    ids=str,
)
def test_matching_formats_agree_in_each_listed_field_and_need_no_more(change, matches):
    format = BlockFormat(4096, 16, 1, 64, sts=8)
    assert (incompatibility(format, format._replace(**change)) is None) == matches


def test_identify_supplies_the_attributes_that_must_match():
    identify = IdentifyNamespace(dps=1, lbafs=(LbaFormat(ms=8, ds=9),))
    formats = [block_format(1, identify, NvmNamespace(pifa=pifa)) for pifa in (0, 1)]
    assert "attributes differ" in incompatibility(*formats)


def test_format_4h_is_named_and_faulted_only_where_the_controller_lacks_it():
    copy = Copy(nsid=1, format=4)
    assert "Subsystem Local Memory" in Copy.FIELDS["format"].explain(4)
    assert list(violations(copy, [], Facts({}))) == []
    (lacking,) = violations(copy, [], Facts({}, CONTROLLER))
    assert "lacks descriptor format 4h" in lacking.message
