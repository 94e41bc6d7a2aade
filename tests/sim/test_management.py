import struct

import pytest

from nvmecopy.protocol.commands.admin import FormatNvm, Identify
from nvmecopy.protocol.commands.management import NamespaceAttachment, NamespaceManagement, Sanitize
from nvmecopy.protocol.identify.namespace import decode_nsid_list
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.sim.profiles.model import LbaFormatProfile, Zones
from tests.sim.helpers import PI16, PI64, PLAIN, Rig, create, noise, number

ALL = 0xFFFF_FFFF
SIXTY_FOUR = [LbaFormatProfile(512, metadata) for metadata in range(63)]
SIXTY_FOUR.append(LbaFormatProfile(4096, 16, 64, 7))


def reformat(rig, nsid=1, **fields):
    rig.forget()
    return rig.status(FormatNvm(nsid=nsid, **fields))


def attach(rig, nsid, sel=0, cntlid=0):
    rig.forget()
    data = struct.pack("<HH", 1, cntlid).ljust(4096, b"\0")
    return rig.status(NamespaceAttachment(nsid=nsid, sel=sel), data)


def test_format_changes_one_namespace_erases_it_and_keeps_its_bytes():
    rig = Rig.of(PLAIN, PLAIN)
    assert reformat(rig, lbaf=7, pi=2, pil=True, mset=True) == 0
    namespace = rig.namespace(1)
    assert namespace.format[:7] == (4096, 64, 2, 16, 0, True, True)
    assert namespace.size == 1 << 17
    assert (rig.written(1, 0, 1), rig.written(2, 0, 1)) == (".", "#")
    assert reformat(rig, ALL, lbaf=1) == 0
    assert [str(rig.namespace(nsid).format) for nsid in (1, 2)] == ["512+8, no PI"] * 2


@pytest.mark.parametrize(
    ("fields", "status"),
    [({"lbaf": 12}, 0x10A), ({"pi": 1}, 0x10A), ({"lbaf": 1, "pi": 4}, 2), ({"ses": 3}, 2)],
)
def test_a_refused_format_erases_nothing(fields, status):
    rig = Rig.of(PLAIN)
    assert (reformat(rig, **fields), rig.written(1, 0, 1)) == (status, "#")


def test_write_protection_stops_format_and_sanitize_for_all():
    rig = Rig.of(PLAIN, {"write_protected": True})
    assert reformat(rig, ALL) == rig.status(Sanitize(sanact=2)) == 0x020
    assert rig.written(1, 0, 1) == "#"


def test_the_last_of_64_formats_needs_lbafee_to_be_seen_chosen_or_used():
    rig = Rig.of(PLAIN, PLAIN, lba_formats=SIXTY_FOUR)
    assert reformat(rig, lbaf=63, pi=1) == reformat(rig, 2, lbaf=17) == 0
    assert str(rig.namespace(1).format) == "4096+16, Type 1, 64b guard, STS 7"
    assert tuple(rig.identify(0, 1)[25:27]) == (63, 0x6F)
    assert (rig.identify(0x16)[4], number(rig.identify(0x16), 1040, 8)) == (63, 4096)
    rig.behave(lbafee=0)
    assert (rig.identify(0, 1)[25], rig.identify(0x16)[4]) == (15, 15)
    assert not any(rig.identify(0, 1)[192:384] + rig.identify(0x16)[288:] + rig.identify(5, 1)[76:])
    assert rig.read(2, 0) == rig.copy((0, 1), nsid=2)[0] == 0x00B
    assert reformat(rig, lbaf=63) == 0  # LBAFU is ignored
    assert rig.namespace(1).format == BlockFormat(512, 15)


def test_a_zoned_namespace_has_a_zone_size_for_each_of_64_formats():
    rig = Rig.of({"zones": Zones(256)}, lba_formats=SIXTY_FOUR)
    rig.write(1, 0, noise(PLAIN, 1))
    assert number(rig.identify(5, 1, csi=2), 3824, 8) == 256
    assert reformat(rig, lbaf=63) == 0
    assert next(rig.zones(rig.namespace(1), 0, 1)).wp == 0
    rig.behave(lbafee=0)
    assert not any(rig.identify(5, 1, csi=2)[3072:])


def test_a_source_in_a_format_after_the_16th_needs_lbafee():
    rig = Rig.of(PLAIN, PLAIN, lba_formats=[*SIXTY_FOUR[:16], LbaFormatProfile(512, 0, sts=1)])
    assert reformat(rig, 2, lbaf=16) == rig.copy((0, 1, {"snsid": 2}), format=2)[0] == 0
    rig.behave(lbafee=0)
    assert rig.copy((0, 1, {"snsid": 2}), format=2) == (0x00B, 0)


@pytest.mark.parametrize("index", [8, 9, 10, 11])
def test_without_lbafee_extended_protection_is_neither_formatted_nor_created(index):
    rig = Rig.of(PLAIN)
    rig.behave(lbafee=0)
    assert reformat(rig, lbaf=index, pi=1) == create(rig, flbas=index, dps=1)[0] == 0x00B
    assert reformat(rig, lbaf=index) == reformat(rig, lbaf=1, pi=1) == 0


def test_a_mask_that_was_ignored_for_want_of_pi_does_not_come_alive():
    rig = Rig.of(PLAIN)
    assert (create(rig, flbas=9, lbstm=0), attach(rig, 2)) == ((0, 2), 0)
    assert reformat(rig, 2, lbaf=9, pi=1) == 0
    assert rig.namespace(2).format.lbstm == (1 << 18) - 1


def test_a_namespace_is_created_with_its_mask_attached_detached_and_deleted():
    rig = Rig.of(PLAIN)
    free = number(rig.identify(1), 296, 16)
    assert create(rig, flbas=9, dps=1, lbstm=0xF0) == (0, 2)
    assert number(rig.identify(1), 296, 16) == free - 1024 * 4096
    assert (rig.nsids, decode_nsid_list(rig.identify(0x10))) == ([1], [1, 2])
    assert (number(rig.identify(0, 2), 0, 8), number(rig.identify(0x11, 2), 0, 8)) == (0, 1024)
    assert [attach(rig, 2, cntlid=9), attach(rig, 2), attach(rig, 2)] == [0x11C, 0, 0x118]
    assert rig.identify(0x12, 2)[:4] == b"\1\0\0\0"
    format = rig.namespace(2).format
    assert (format.guard, format.sts, format.lbstm) == (64, 18, 0xF0)
    rig.write(2, 0, noise(format, 1))
    assert rig.read(2, 0, stc=True, tags=format.pack_tags(0x0F, 0)) == 0
    assert rig.read(2, 0, stc=True, tags=format.pack_tags(0x10, 0)) == 0x288
    assert [attach(rig, 2, sel=1), attach(rig, 2, sel=1)] == [0, 0x11A]
    assert rig.copy((0, 1, {"snsid": 2}), format=2) == (0x002, 0)
    assert rig.status(NamespaceManagement(nsid=2, sel=1)) == 0
    assert create(rig, csi=2) == (0, 2)
    assert (attach(rig, 2), rig.written(2, 0, 1), rig.namespace(2).zone_size) == (0, ".", 1024)


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"size": 0}, 0x002),
        ({"capacity": 1}, 0x11B),
        ({"size": 1 << 63}, 0x115),
        ({"flbas": 15}, 0x10A),
        ({"flbas": 1, "dps": 5}, 0x10A),
        ({"csi": 1}, 0x12C),
    ],
)
def test_an_impossible_namespace_is_not_created(fields, status):
    rig = Rig.of(PLAIN)
    assert (create(rig, **fields), decode_nsid_list(rig.identify(0x10))) == ((status, 0), [1])


def test_formatting_all_of_no_namespaces_succeeds():
    rig = Rig.of(PLAIN)
    assert rig.status(NamespaceManagement(nsid=ALL, sel=1)) == reformat(rig, ALL) == 0
    assert rig.nsids == []


@pytest.mark.parametrize(("invert", "passes"), [(False, 2), (True, 2), (True, 3), (True, 0)])
def test_a_sanitize_overwrite_ends_with_the_pattern_and_pi_of_ffh(invert, passes):
    rig = Rig.of({"format": PI64._replace(metadata_size=24), "size": 1 << 40}, PI16)
    command = Sanitize(sanact=3, ndas=True, oipbp=invert, owpass=passes, ovrpat=0x11223344)
    assert rig.status(command) == 0
    word = bytes.fromhex("44332211")
    assert rig.blocks(1, (1 << 40) - 2, 2) == (word * 256, (word * 2 + b"\xff" * 16) * 2)
    assert number(rig.log(0x81), 2, 2) == 1 | (passes or 16) << 3 | 1 << 8
    rig.write(2, 1, noise(PI16, 1))
    assert rig.blocks(2, 0) == rig.blocks(2, 2) == (word * 128, b"\xff" * 8)
    assert not number(rig.log(0x81), 2, 2) & 1 << 8


@pytest.mark.parametrize("action", [2, 3, 4])
def test_a_sanitize_deallocates_unless_told_not_to(action):
    rig = Rig.of(PLAIN)
    assert rig.status(Sanitize(sanact=action, ovrpat=1)) == 0
    rig.set_feature(0x05, 1 << 16, nsid=1)
    assert rig.read(1, 0) == 0x287


def test_unknown_structures_and_namespaces_are_refused():
    rig = Rig.of(PLAIN)
    asked = [Identify(cns=0x7E), Identify(nsid=0), Identify(cns=5, nsid=1, csi=2)]
    assert [rig.status(command, read=4096) for command in asked] == [0x002, 0x00B, 0x002]


def test_pi_first_is_advertised_after_version_1_4_only_where_it_is_in_use():
    old, new = Rig.of(PLAIN, version=0x1_0400), Rig.of(PLAIN, PI16._replace(pi_first=True))
    assert [old.identify(0, 1)[28], new.identify(0, 1)[28], new.identify(0, 2)[28]] == [31, 23, 31]
    assert new.status(FormatNvm(nsid=1, lbaf=2, pi=1, pil=1)) == 0
    assert new.identify(0, 1)[28:30] == bytes([31, 9])
