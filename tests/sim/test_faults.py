from concurrent.futures import ThreadPoolExecutor

import pytest

from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Identify
from nvmecopy.protocol.commands.io import Flush, WriteZeroes
from nvmecopy.sim.commands import late
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import Zones
from nvmecopy.sim.subsystem import create_image, open_subsystem
from nvmecopy.sim.summary import summarize
from nvmecopy.transport.base import Options
from tests.sim.helpers import PI16, PLAIN, Rig, noise, number, source

SIX = [(10 * n, 1) for n in range(6)]


def lose_power(rig, action=None):
    with pytest.raises(TransportError, match="lost power") as caught:
        action() if action else rig.copy((0, 4))
    assert caught.value.sent
    rig.transport.controller.reset()


@pytest.mark.parametrize("dnr", [False, True])
def test_a_status_hits_the_nth_command_a_number_of_times(dnr):
    rig = Rig.of(PLAIN)
    rig.inject("status", status=0x082, dnr=dnr, nth=2, times=2)
    assert rig.read(1, 0) == 0
    statuses = [rig.submit([(0, 1)], sdlba=5000 + n).status[:2] for n in range(4)]
    assert statuses == [(0, False), (0x082, dnr), (0x082, dnr), (0, False)]
    assert (rig.written(1, 5000, 4), rig.subsystem.faults()) == ("#..#", [])


def test_a_status_can_stay_until_it_is_cleared_and_hit_any_io_or_an_admin_command():
    rig = Rig.of(PLAIN)
    rig.inject("status", status=0x7C0, command="any", times=None)
    rig.inject("status", status=0x006, command="identify", nth=2)
    assert [rig.status(Identify(cns=1), read=4096) for _ in range(3)] == [0, 6, 0]
    assert [rig.read(1, 0), rig.copy((0, 1))[0], rig.status(Flush(nsid=1))] == [0x7C0] * 3
    rig.subsystem.clear_faults()
    assert rig.read(1, 0) == 0


def test_a_status_at_a_range_waits_for_a_copy_that_has_it():
    rig = Rig.of(PLAIN)
    rig.inject("status", status=0x281, range=2)
    assert rig.copy(*SIX[:2], sdlba=6000) == (0, 0)
    assert (rig.copy(*SIX), rig.written(1, 5000, 6)) == ((0x281, 2), "##....")


def test_later_ranges_can_complete_as_in_the_proposals_example():
    rig = Rig.of(PLAIN)
    rig.inject("status", status=0x280, range=4)
    rig.inject("status", status=0x281, range=3, out_of_order=True)
    assert (rig.copy(*SIX), rig.written(1, 5000, 6)) == ((0x281, 3), "###..#")
    assert rig.data(1, 5005) == source(1, 50, 1)


def test_corruption_flips_one_written_bit_and_reports_success():
    rig = Rig.of(PLAIN)
    rig.inject("corrupt", block=2, bit=9)
    assert rig.copy((0, 2), (2, 2)) == (0, 0)
    difference = number(rig.data(1, 5000, 4), 0, 2048) ^ number(source(1, 0, 4), 0, 2048)
    assert difference == 1 << 2 * 4096 + 9


def test_damage_touches_only_its_blocks():
    rig = Rig.of(PI16)
    rig.inject("flip-bit", lba=7, count=2, bit=4095)
    assert [rig.read(1, lba, prinfo=4) for lba in range(6, 10)] == [0, 0x282, 0x282, 0]
    assert rig.data(1, 7) == source(1, 7, 1)[:-1] + b"\x8a"


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (Fault("bad-guard", nsid=1), "has no guard"),
        (Fault("bad-storage-tag", nsid=2), "has no storage tag"),
        (Fault("flip-bit", lba=4095, count=2), "LBA 4096 .* Write it first"),
        (Fault("flip-bit", bit=4096), "last bit is 4095"),
        (Fault("unreadable", lba=1 << 20), "pass the end"),
        (Fault("unreadable", nsid=3), "no namespace 3"),
        (Fault("status", status=0x4281), "Give DNR by itself"),
        (Fault("status", status=1, command="read", range=1), "only a Copy has ranges"),
        (Fault("delay", nth=0), "start at 1"),
        (Fault("dealy"), "Did you mean 'delay'"),
    ],
)
def test_an_impossible_fault_is_refused_and_does_nothing(fault, words):
    rig = Rig.of(PLAIN, PI16)
    with pytest.raises(InputError, match=words):
        rig.subsystem.inject(fault)
    assert (rig.data(1, 4095), rig.subsystem.faults()) == (source(1, 4095, 1), [])


def test_a_delay_holds_up_only_its_own_command_and_ends_with_the_controller():
    rig = Rig.of(PLAIN)
    rig.inject("delay", ms=20_000)
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(rig.copy, (0, 1))
        other = Rig(rig.subsystem)  # a Device serves one thread at a time
        while other.written(1, 5000, 1) == ".":
            pass
        assert not slow.done()
        other.close()
    assert "closed during a command" in str(slow.exception())


def test_a_delay_past_the_timeout_gives_no_completion():
    with Device.open("sim:", options=Options(timeout=0.01)) as device:
        device.transport.subsystem.inject(Fault("delay", ms=1, command="flush"))
        device.require(Flush(nsid=1))
        device.transport.subsystem.inject(Fault("delay", ms=60_000, command="flush"))
        with pytest.raises(TransportError, match=r"within 0\.01 s"):
            device.send(Flush(nsid=1))


def test_a_power_loss_ends_every_controller_and_clears_the_features():
    rig = Rig.of(PLAIN)
    other = rig.another_host("a")
    rig.inject("power-loss", block=3)
    lose_power(rig)
    with pytest.raises(TransportError, match="has lost power") as caught:
        other.status(Flush(nsid=1))
    assert not caught.value.sent
    assert (rig.written(1, 5000, 4), rig.behavior().cdfe) == ("###.", 0)
    assert [number(rig.log(0x02), at, 16) for at in (112, 144)] == [2, 1]


def test_a_power_loss_can_take_what_was_not_flushed():
    rig = Rig.of(PLAIN)
    rig.inject("power-loss", nth=3, block=4, lose_cache=True)
    rig.copy((0, 1), sdlba=6000)
    rig.status(Flush(nsid=1))
    rig.write(1, 6001, noise(PLAIN, 1), fua=True)
    rig.write(1, 7, noise(PLAIN, 2))
    rig.copy((0, 1), sdlba=6002)
    lose_power(rig)
    assert (rig.written(1, 6000, 3), rig.written(1, 5000, 4)) == ("##.", "....")
    assert rig.data(1, 6, 4) == source(1, 6, 4)


def test_a_flush_that_loses_power_flushes_nothing_and_write_pointers_go_back():
    rig = Rig.of({"zones": Zones()})
    rig.write(1, 0, noise(PLAIN, 2))
    rig.inject("power-loss", command="flush", lose_cache=True)
    rig.write(1, 2, noise(PLAIN, 3))
    lose_power(rig, lambda: rig.status(Flush(nsid=1)))
    zone = next(rig.zones(rig.namespace(1), 0, 1))
    assert (zone.zs, zone.wp, rig.written(1, 0, 5)) == (4, 2, "##...")


def test_with_the_write_cache_off_nothing_completed_is_lost():
    rig = Rig.of(PLAIN)
    rig.set_feature(0x06, 0)
    rig.inject("power-loss", lose_cache=True)
    rig.write(1, 6000, noise(PLAIN, 1))
    lose_power(rig)
    assert rig.written(1, 6000, 1) == "#"


def test_fua_makes_write_zeroes_durable():
    rig = Rig.of(PLAIN)
    rig.inject("power-loss", lose_cache=True)
    rig.io(WriteZeroes, 1, 0, fua=True)
    rig.io(WriteZeroes, 1, 1)
    lose_power(rig)
    assert rig.written(1, 0, 2) == ".#"


def test_a_late_command_lands_when_it_is_due_even_after_its_host_has_gone(tmp_path, monkeypatch):
    now = 1000.0
    monkeypatch.setattr(late.time, "time", lambda: now)
    create_image(path := str(tmp_path / "lab.img"))
    with open_subsystem(path) as subsystem:
        rig = Rig(subsystem)
        rig.behave(cdfe=0b100)
        rig.inject("late", ms=5000)
        with pytest.raises(TransportError, match="broke during a command") as caught:
            rig.copy((7, 1, {"snsid": 2}), format=2)
        assert caught.value.sent
        rig.behave(cdfe=0)
    with open_subsystem(path) as subsystem:
        rig = Rig(subsystem)
        newer = noise(PLAIN, 1)
        assert rig.write(2, 7, newer) == 0
        assert rig.written(1, 5000, 1) == "."
        now += 5
        assert rig.data(1, 5000) == newer.data  # it read its source late, too
        assert rig.write(1, 5000, rig.blocks(1, 0)) == 0
        assert rig.data(1, 5000) == source(1, 0, 1)  # and it ran only once
        assert summarize(subsystem).version == 3


def test_clearing_the_faults_drops_a_late_command():
    rig = Rig.of(PLAIN)
    rig.inject("late", ms=0)
    with pytest.raises(TransportError):
        rig.copy((7, 1))
    rig.subsystem.clear_faults()
    assert rig.written(1, 5000, 1) == "."


def test_a_replaced_namespace_is_another_disk_of_the_same_shape():
    rig = Rig.of(PLAIN, PLAIN)
    before, identifiers = rig.identify_namespace(1), rig.identifiers(1)
    rig.inject("replace-namespace", nth=2)
    assert rig.copy((0, 1)) == (0, 0)
    assert rig.identifiers(1) == identifiers
    assert rig.copy((1, 1), sdlba=5001) == (0, 0)
    assert rig.data(1, 5000, 2) == source(1, 5000, 1) + source(1, 1, 1)
    assert rig.identify_namespace(1).replace(nguid=before.nguid) == before
    assert all(rig.identifiers(1)[kind] != identifiers[kind] for kind in (2, 3))  # NGUID and UUID
    with pytest.raises(InputError, match="no namespace 9"):
        rig.inject("replace-namespace", nsid=9)


def test_the_lba_status_log_lists_lost_blocks():
    rig = Rig.of(PLAIN, PLAIN)
    assert rig.log(0x0E, 32).hex() == "10" + "00" * 31
    rig.inject("unreadable", nsid=2, lba=0x1234, count=3)
    assert rig.log(0x0E, 48).hex(" ", 4).split() == [
        *("30000000", "01000000", "03000000", "00000100"),
        *("02000000", "01000000", "11000000", "00000000"),
        *("34120000", "00000000", "02000000", "00000000"),
    ]


def test_get_lba_status_comes_with_its_log_feature_and_notice_or_not_at_all():
    def offered(rig):
        listed = rig.log(0, 1024)[0x0E * 4]
        notice = rig.identify(1)[93] >> 5 & 1
        return listed, notice, rig.set_feature(0x15, 600)

    assert offered(Rig.of(PLAIN)) == (1, 1, 0)
    assert offered(Rig.of(PLAIN, without=["get-lba-status"])) == (0, 0, 0x002)
