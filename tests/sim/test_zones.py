import pytest

from nvmecopy.protocol.commands.io import WriteZeroes, ZoneAppend
from nvmecopy.protocol.commands.zones import ZoneManagementReceive, ZoneManagementSend
from nvmecopy.sim.profiles.model import Zones
from nvmecopy.transport.base import Request
from tests.sim.helpers import PI16, PI64, PLAIN, PRACT, Rig, noise, number, source

CLOSE, FINISH, OPEN, RESET, OFFLINE = range(1, 6)
EMPTY, IMPLICIT, EXPLICIT, CLOSED, FULL = 1, 2, 3, 4, 14
ONE = noise(PLAIN, 1)


def zoned(format=PLAIN, size=64, **zones):
    """Namespace 1 has zones of 16 blocks, and namespace 2 has none."""
    return Rig.of({"format": format, "size": size, "zones": Zones(16, **zones)}, PLAIN)


def report(rig, size=320, **fields):
    raw = rig.require(ZoneManagementReceive(nsid=1, numd=size // 4 - 1, **fields), read=size).data
    listed = [at for at in range(64, size, 64) if raw[at]]
    return number(raw, 0, 8), [(raw[at + 1] >> 4, number(raw, at + 24, 8)) for at in listed]


def states(rig):
    return [state for state, _ in report(rig)[1]]


def act(rig, action, slba=0, **fields):
    return rig.status(ZoneManagementSend(nsid=1, slba=slba, zsa=action, **fields))


def into(rig, sdlba, *counts):
    return rig.copy(*[(0, count, {"snsid": 2}) for count in counts], format=2, sdlba=sdlba)


def test_a_copy_starts_at_the_write_pointer_and_stays_within_the_capacity():
    rig = zoned(capacity=12)
    assert into(rig, 17, 1) == (0x1BC, 0)
    assert into(rig, 16, 3, 2) == (0, 0)
    assert report(rig)[1][1] == (IMPLICIT, 21)
    assert into(rig, 16, 1) == (0x1BC, 0)
    assert into(rig, 21, 4, 4) == (0x1B8, 0)
    assert into(rig, 21, 7) == (0, 0)
    assert into(rig, 28, 1) == (0x1B9, 0)
    assert states(rig) == [EMPTY, FULL, EMPTY, EMPTY]
    assert rig.data(1, 16, 5) == source(2, 0, 3) + source(2, 0, 2)


def test_a_failed_copy_leaves_the_write_pointer_after_what_it_wrote():
    rig = zoned()
    rig.inject("status", status=0x281, range=1, out_of_order=True)
    assert into(rig, 0, 3, 2, 4) == (0x281, 1)
    assert (report(rig)[1][0], rig.written(1, 0, 9)) == ((IMPLICIT, 3), "###......")


@pytest.mark.parametrize(("across", "status"), [(False, 0x1B8), (True, 0)])
def test_a_source_crosses_zones_only_where_ozcs_says_so(across, status):
    rig = zoned(read_across=across)
    into(rig, 0, 16)
    assert rig.copy((14, 2, {"snsid": 1}), nsid=2, format=2) == (0, 0)
    assert rig.data(2, 5000, 2) == source(2, 14, 2)
    assert rig.copy((15, 2, {"snsid": 1}), nsid=2, format=2)[0] == rig.read(1, 15, 2) == status


def test_every_write_moves_the_write_pointer_and_a_reset_empties_the_zone():
    rig = zoned()
    assert rig.write(1, 0, ONE) == rig.io(WriteZeroes, 1, 1, 2) == rig.write(1, 3, ONE) == 0
    assert rig.write(1, 16, ONE) == act(rig, RESET) == 0
    assert report(rig)[1][:2] == [(EMPTY, 0), (IMPLICIT, 17)]
    assert rig.written(1, 0, 17) == "." * 16 + "#"


def test_zone_actions_follow_the_state_machine():
    rig = zoned()
    assert [act(rig, CLOSE), act(rig, OFFLINE), act(rig, 9)] == [0x1BF, 0x1BF, 0x002]
    assert [act(rig, OPEN, 1), act(rig, OPEN, 64)] == [0x002, 0x080]
    assert (
        act(rig, OPEN) == act(rig, OPEN, 16) == rig.write(1, 16, ONE) == act(rig, FINISH, 32) == 0
    )
    assert states(rig) == [EXPLICIT, EXPLICIT, FULL, EMPTY]
    assert act(rig, OPEN, 32) == 0x1BF
    for action, after in ((CLOSE, CLOSED), (OPEN, EXPLICIT), (FINISH, FULL)):
        assert act(rig, action, select_all=True) == 0
        assert states(rig) == [EMPTY, after, FULL, EMPTY]
    assert act(rig, RESET, select_all=True) == 0
    assert states(rig) == [EMPTY] * 4


def test_open_and_active_zones_are_limited():
    rig = zoned(max_open=1, max_active=2)
    assert rig.write(1, 0, ONE) == rig.write(1, 16, ONE) == 0
    assert states(rig) == [CLOSED, IMPLICIT, EMPTY, EMPTY]
    assert rig.write(1, 32, ONE) == 0x1BD
    assert act(rig, OPEN, 16) == 0
    assert rig.write(1, 1, ONE) == act(rig, OPEN, select_all=True) == 0x1BE


def test_reports_filter_and_count_even_among_very_many_zones():
    rig = zoned(size=1 << 48)
    rig.write(1, 16, ONE)
    assert report(rig, 128) == (1 << 44, [(EMPTY, 0)])
    assert report(rig, 192, slba=17, partial=True) == (2, [(IMPLICIT, 17), (EMPTY, 32)])
    assert report(rig, 192, zrasf=1) == ((1 << 44) - 1, [(EMPTY, 0), (EMPTY, 32)])
    assert report(rig, zrasf=2) == (1, [(IMPLICIT, 17)])


def test_zone_append_returns_the_lba_in_dwords_0_and_1():
    rig, zslba = zoned(size=1 << 40), 3 << 32

    def append(slba, count):
        command = ZoneAppend(nsid=1, slba=slba, nlb=count - 1)
        response = rig.execute(Request(bytes(command), data=ONE.data * count))
        return response.status.code, response.dw1, response.dw0

    assert [append(zslba, 2), append(zslba, 1)] == [(0, 3, 0), (0, 3, 2)]
    assert [append(zslba + 3, 1)[0], append(zslba, 14)[0]] == [0x002, 0x1B8]
    assert [append(zslba, 13)[0], append(zslba, 1)[0]] == [0, 0x1B9]


@pytest.mark.parametrize("pract", [0, PRACT])
def test_piremap_renumbers_reference_tags_and_keeps_storage_tags(pract):
    rig, tags = zoned(PI64), PI64.pack_tags(5, 16)
    fields = {"piremap": True, "prinfo": pract | 7, "stc": True, "tags": tags}
    for _ in range(2):
        assert rig.write(1, 16, noise(PI64, 2, tags=tags), ZoneAppend, **fields) == 0
    assert [pi[2:] for pi in rig.pi(1, 16, 4)] == [(5, 16), (5, 17), (5, 18), (5, 19)]
    assert rig.write(1, 16, noise(PI64, 1, tags=16), ZoneAppend, **fields) == (
        0 if pract else 0x288
    )


@pytest.mark.parametrize(("pi_type", "expected"), [(1, [0x181, 0]), (2, [0, 0]), (3, [0, 0x181])])
def test_piremap_must_suit_the_protection_type(pi_type, expected):
    rig, blocks = zoned(PI16._replace(pi_type=pi_type)), noise(PI16, 1)
    assert [rig.write(1, 0, blocks, ZoneAppend, piremap=on) for on in (False, True)] == expected


def test_zone_commands_are_unknown_to_other_namespaces():
    assert zoned().write(2, 0, ONE, ZoneAppend) == 0x001


def test_piremap_rolls_the_reference_tag_over_without_carrying():
    format = PI64._replace(pi_type=2)
    rig, tags = zoned(format), format.pack_tags(4, format.ref_mask)
    for _ in range(2):
        assert rig.write(1, 0, noise(format, 1, tags=tags), ZoneAppend, piremap=True) == 0
    assert [pi[2:] for pi in rig.pi(1, 0, 2)] == [(4, format.ref_mask), (4, 0)]
