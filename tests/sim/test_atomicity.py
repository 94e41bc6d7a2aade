"""Where a power loss may tear a write (TP4130a, 3.2.2.STBD2)."""

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.protocol.commands.io import Verify
from tests.sim.helpers import PLAIN, Rig, noise

UNITS_OF_8 = {"fields": {"nawun": 7, "nawupf": 7, "nabsn": 7, "nabspf": 7}}
MULTIPLE = UNITS_OF_8 | {"mam": True}


def tears(namespace, counts, sdlba=5000, **profile):
    """Every length that the write can be left at, by a power loss at each block in turn."""
    rig, total, lengths = Rig.of(namespace, **profile), sum(counts), set()
    for block in range(total + 1):
        rig.inject("power-loss", block=block)
        with pytest.raises(TransportError):
            rig.copy(*[(100 * n, count) for n, count in enumerate(counts)], sdlba=sdlba)
        rig.transport.controller.reset()
        written = rig.written(1, sdlba, total).rstrip(".")
        assert "." not in written
        assert len(written) <= block
        lengths.add(len(written))
        rig.deallocate(1, (sdlba, total))
    return sorted(lengths)


def test_three_ranges_of_4_are_atomic_writes_of_8_and_4():
    assert tears(MULTIPLE, [4, 4, 4]) == [0, 8, 12]


def test_two_ranges_of_16_are_four_atomic_writes():
    assert tears(MULTIPLE, [16, 16]) == [0, 8, 16, 24, 32]


def test_boundaries_start_at_nabo():
    fields = MULTIPLE["fields"] | {"nabo": 3}
    assert tears(MULTIPLE | {"fields": fields}, [6, 6]) == [0, 3, 11, 12]


def test_in_single_mode_only_a_small_write_within_a_boundary_is_atomic():
    assert tears(UNITS_OF_8, [4, 4]) == [0, 8]
    assert tears(UNITS_OF_8, [2, 2], sdlba=5006) == [0, 1, 2, 3, 4]
    assert tears(PLAIN, [2, 2], awupf=3) == [0, 4]
    assert tears(PLAIN, [2, 3], awupf=3) == [0, 1, 2, 3, 4, 5]


def test_without_nvmcsa_each_range_is_a_write_of_its_own():
    assert tears(PLAIN, [2, 3, 5], awupf=3, nvmcsa=False, formats=[0]) == [0, 2, 5, 6, 7, 8, 9, 10]


def test_an_atomic_size_of_ffffh_covers_10000h_blocks_and_no_more():
    for counts, left in (([0x8000, 0x8000], "."), ([0x8000, 0x8001], "#")):
        rig = Rig.of({"pattern": 1}, awupf=0xFFFF, fields={"mssrl": 0xFFFF, "mcl": 1 << 20})
        rig.inject("status", status=0x281, range=1)
        rig.copy(*[(0, count) for count in counts], sdlba=1 << 17)
        assert rig.written(1, 1 << 17, 1) == left


def test_an_error_keeps_atomicity_too_and_dword_0_follows():
    rig = Rig.of(MULTIPLE)
    rig.inject("unreadable", lba=300)
    assert rig.copy((0, 6), (100, 6), (300, 1)) == (0x281, 1)
    assert rig.written(1, 5000, 13) == "########....."


@pytest.mark.parametrize(("count", "left"), [(4, "...."), (5, "##...")])
def test_a_write_tears_like_a_copy(count, left):
    rig = Rig.of(PLAIN, awupf=3)
    rig.inject("power-loss", command="write", block=2)
    with pytest.raises(TransportError):
        rig.write(1, 5000, noise(PLAIN, count))
    rig.transport.controller.reset()
    assert rig.written(1, 5000, count) == left


@pytest.mark.parametrize("namespace", [UNITS_OF_8, MULTIPLE], ids=["single", "multiple"])
def test_the_controllers_own_unit_holds_across_a_boundary(namespace):
    assert tears(namespace, [2, 2], sdlba=5006, awupf=3) == [0, 4]


def test_a_range_overtakes_only_where_that_tears_no_atomic_write():
    rig = Rig.of(MULTIPLE)
    rig.inject("status", status=0x281, range=1, out_of_order=True)
    assert rig.copy((0, 8), (0, 4), (0, 4), (0, 8)) == (0x281, 1)
    assert rig.written(1, 5000, 24) == "#" * 8 + "." * 8 + "#" * 8


@pytest.mark.parametrize(("fua", "left"), [(True, "##"), (False, "..")])
def test_fua_holds_for_the_ranges_that_a_failed_copy_reports_as_copied(fua, left):
    rig = Rig.of(PLAIN)
    rig.inject("power-loss", command="verify", lose_cache=True)
    assert rig.copy((0, 2), (1 << 20, 1), fua=fua) == (0x080, 1)
    with pytest.raises(TransportError):
        rig.io(Verify, 1, 0)
    rig.transport.controller.reset()
    assert rig.written(1, 5000, 2) == left
