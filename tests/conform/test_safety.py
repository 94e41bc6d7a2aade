"""Nothing outside the scratch areas is written, and features end as they began."""

import signal

import pytest

from nvmecopy.conform.scratch import survey
from nvmecopy.conform.write_guard import Unsafe, WriteGuard
from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.device import Device
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.protocol.commands.admin import Feature, FormatNvm, GetFeatures, SetFeatures
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import (
    DatasetManagement,
    DatasetRange,
    Read,
    Write,
    WriteUncorrectable,
    WriteZeroes,
)
from nvmecopy.protocol.commands.reservations import PREEMPT, ReservationAcquire, ReservationRegister
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.sim.faults.lies import Lie
from nvmecopy.sim.profiles.model import DEFAULT_NAMESPACES, NamespaceProfile, Profile
from nvmecopy.sim.state.shared import SimBehavior
from tests.conform.helpers import LIMITS, SMALL, Wrapper, answer, conform, named, opened, status_of

THREE = Profile(fields=LIMITS, namespaces=[DEFAULT_NAMESPACES[n] for n in (0, 3, 5)])
SIZES = {1: (512, 0), 4: (4096, 0), 6: (4096, 16)}
START = 30_000  # its low 16 bits make a very long range, if they are taken for an NLB


class Reckless(Wrapper):
    """Accepts what it should refuse, and notes each block that it or the host writes."""

    def __init__(self, inner, stride=None, more_ranges=0, more_blocks=0):
        super().__init__(inner, Reckless.anything)
        self.stride, self.more_ranges, self.more_blocks = stride, more_ranges, more_blocks
        self.writes = []

    def execute(self, sqe, *, admin, **rest):
        if not admin and sqe[0] == 0x01:
            write = Write.decode(sqe)
            self.writes.append((write.nsid, write.slba, write.count))
        return super().execute(sqe, admin=admin, **rest)

    def anything(self, copy, ranges):
        stride = self.stride or (40 if copy.format in (1, 3) else 32)
        memory, length = self.data + b"\xff" * 10_000, 0  # what follows the buffer is not zero
        size, extra = SIZES[copy.nsid]
        for index in range(copy.nr + 1 + self.more_ranges):
            source = SourceRange.decode(memory[index * stride :][:32])
            nsid = source.snsid if copy.format in (2, 3) else copy.nsid
            each = size if nsid == copy.nsid else sum(SIZES.get(nsid, (4096, 16)))
            length += (source.count + self.more_blocks) * each
        sdlba, count = copy.sdlba % 2**32, -(-length // size)
        self.writes.append((copy.nsid, sdlba, count))
        # It earns what trust it can, by getting right whatever its habit does not touch.
        if not (self.more_ranges or self.more_blocks or (self.stride and copy.nr)):
            reply = self.copy(copy, ranges)
            if status_of(reply) in (0, 0x080):
                return reply
        count = min(count, 32)
        junk = b"\xee" * (count * size), b"\xee" * (count * extra)
        self.send(Write(nsid=copy.nsid, slba=sdlba, nlb=count - 1), *junk)
        return answer()


@pytest.mark.parametrize(
    "habit",
    [{}, {"stride": 32}, {"stride": 40}, {"more_ranges": 1}, {"more_blocks": 1}],
    ids=str,
)
def test_a_controller_that_accepts_anything_stays_inside_the_scratch_areas(habit):
    chosen = ["limit/past*ns[16]", "bounds/[ds]*ns1/0h", "format/*ns6", "snsid", "data/order"]
    chosen += ["pair/*pract00", "mixed/incompatible"]
    with opened(lambda inner: Reckless(inner, **habit), THREE) as device:
        report = conform(device, *chosen, scratch=[f"{nsid}:{START}+128" for nsid in SIZES])
        writes = device.transport.controller.writes
    assert len(named(report, "fail")) > 20
    assert [w for w in writes if not START <= w[1] <= w[1] + w[2] <= START + 128] == []


def test_a_skip_says_how_large_an_area_the_case_needs(device):
    case = "limit/past-mcl/ns1/0h"
    (small,) = conform(device, case, scratch=["1:64+500"]).results
    assert small.result == "skip"
    needed = int(small.observed.split("it needs ")[1].split()[0])
    assert conform(device, case, scratch=[f"1:64+{needed}"]).results[0].result == "pass"
    assert conform(device, case, scratch=[f"1:64+{needed - 1}"]).results[0].result == "skip"


@pytest.mark.parametrize("limits", [LIMITS, {"mssrl": 128, "mcl": 300, "msrc": 254}], ids=str)
def test_the_documented_size_lets_all_but_the_end_of_the_namespace_run(limits):
    blocks = 256 + limits["mssrl"] + limits["mcl"] + 2 * limits["msrc"]
    profile = THREE._replace(fields=limits, namespaces=THREE.namespaces[::2])
    with opened(profile=profile) as device:
        scratch = [f"{nsid}:{START}+{blocks}" for nsid in device.nsids]
        report = conform(device, "limit/past*/[23]h", "bounds/*ns1", "snsid", scratch=scratch)
    skipped = {name.split("/")[1] for name in named(report, "skip")}
    assert skipped == {"destination-across-end", "destination-high"}
    assert report.ok


@pytest.mark.parametrize(
    ("command", "data"),
    [
        (Write(nsid=1, slba=999), b""),
        (Write(nsid=1, slba=1199, nlb=1), b""),
        (Write(nsid=2, slba=1000), b""),
        (WriteZeroes(nsid=1, slba=1199, nlb=1), b""),
        (DatasetManagement(nsid=1, ad=True), bytes(DatasetRange(slba=1100, llb=101))),
        (DatasetManagement(nsid=1, ad=True, nr=1), bytes(DatasetRange(slba=1100, llb=1))),
        (ZoneManagementSend(nsid=7, slba=0, zsa=ZoneAction.RESET), b""),
        (ZoneManagementSend(nsid=7, slba=1024, zsa=ZoneAction.RESET, select_all=True), b""),
        (ZoneManagementSend(nsid=7, slba=1024, zsa=ZoneAction.OFFLINE), b""),
        (FormatNvm(nsid=1), b""),
        (WriteUncorrectable(nsid=1, slba=1100), b""),
        (ReservationRegister(nsid=1), bytes(16)),
        (Copy(nsid=0, sdlba=1100), bytes(80)),  # it would change a block, wherever it landed
        (SetFeatures(fid=Feature.NAMESPACE_WRITE_PROTECTION, nsid=1), b""),
        (SetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT, sv=True), bytes(512)),
        (SetFeatures(fid=Feature.ERROR_RECOVERY, nsid=0xFFFF_FFFF), b""),
        (Copy(nsid=1, sdlba=1100), bytes(32)),  # nothing of ours follows the descriptor
        (Copy(nsid=1, sdlba=1100), bytes(SourceRange(nlb=99)) + bytes(48)),
        (Copy(nsid=1, sdlba=1100, format=2), bytes(SourceRange(snsid=4, nlb=12)) + bytes(48)),
        (Copy(nsid=1, sdlba=1100 + 2**32), bytes(80)),
        (Copy(nsid=1, sdlba=2**20), bytes(80)),
    ],
)
def test_the_write_guard_refuses_what_could_write_elsewhere(device, command, data):
    setup = survey(device, [parse_range("1:1000+200"), parse_range("7:1024+2048")])
    guarded, sent = Device(WriteGuard(device, setup)), []
    device.observers.append(lambda request, _: sent.append(request.sqe[0]))
    with pytest.raises(Unsafe):
        guarded.send(command, data)
    guarded.require(Copy(nsid=1, sdlba=1100), bytes(80))
    assert sent == [0x19]


@pytest.mark.parametrize(
    "command",
    [
        WriteUncorrectable(nsid=1, slba=999),
        ReservationRegister(nsid=2),
        ReservationAcquire(nsid=1, racqa=PREEMPT),
        SetFeatures(fid=Feature.NAMESPACE_WRITE_PROTECTION, nsid=2, cdw11=1),
        SetFeatures(fid=Feature.NAMESPACE_WRITE_PROTECTION, nsid=1, cdw11=2),
    ],
)
def test_a_disruptive_run_does_nothing_lasting_and_nothing_outside_scratch(device, command):
    setup = survey(device, [parse_range("1:1000+200")])._replace(disruptive=True)
    with pytest.raises(Unsafe):
        Device(WriteGuard(device, setup)).send(command, bytes(16))


@pytest.mark.parametrize("size", [128, 300, 65536])
def test_no_case_leaves_a_small_namespace_without_meaning_to(size):
    limits, ends = {"mssrl": 65535, "mcl": 65535, "msrc": 255}, []

    def note(c, copy, ranges):
        ends.append(copy.sdlba + sum(each.count for each in ranges))
        return c.copy(copy, ranges)

    profile = Profile(formats=(0,), fields=limits, namespaces=[NamespaceProfile(1, size=size)])
    with opened(lambda inner: Wrapper(inner, note), profile) as device:
        report = conform(device, "limit", "data", scratch=[f"1:0+{size}"])
    assert report.ok
    assert max(ends) <= size
    assert "needs 131154 scratch" in named(report, "skip")["limit/at-mssrl/ns1/0h"].observed


def test_a_limit_that_is_too_large_to_watch_is_passed_inside_scratch_all_the_same():
    lying = SimBehavior(lies=["ignores-copy-lengths"])
    profile = Profile(
        fields={"mssrl": 500}, namespaces=[NamespaceProfile(1, size=2000)], settings=lying
    )
    with opened(profile=profile) as device:
        outside = [read_blocks(device, device.namespace(1), slba, 700) for slba in (0, 1300)]
        report = conform(device, "/past-mssrl/ns1/0h", "data/*/0h", scratch=["1:700+600"])
        assert outside == [read_blocks(device, device.namespace(1), s, 700) for s in (0, 1300)]
    assert list(named(report, "fail")) == ["limit/past-mssrl/ns1/0h"]


def test_a_truncated_sdlba_must_land_in_scratch_too():
    huge = Profile(namespaces=[NamespaceProfile(1, size=2**33)])
    with opened(profile=huge) as device:
        guarded = Device(WriteGuard(device, survey(device, [parse_range(f"1:1000+{2**32}")])))
        with pytest.raises(Unsafe, match="LBA 8,"):
            guarded.send(Copy(nsid=1, sdlba=2**32 + 8), bytes(80))
        with pytest.raises(InputError, match="upper half of SDLBA"):
            survey(device, [parse_range(f"1:{2**32}+4096")])
        report = conform(device, "above-32-bits", scratch=[f"1:1000+{2**32 + 200}"])
    assert list(named(report, "pass")) == ["bounds/above-32-bits/ns1/0h"]


def test_a_destination_must_not_wrap_from_2_to_the_32_out_of_scratch():
    with opened(profile=Profile(namespaces=[NamespaceProfile(1, size=2**33)])) as device:
        guarded = Device(WriteGuard(device, survey(device, [parse_range(f"1:{2**32 - 128}+4096")])))
        guarded.require(Copy(nsid=1, sdlba=2**32 - 8), bytes(80))
        with pytest.raises(Unsafe, match="LBA 0,"):
            guarded.send(Copy(nsid=1, sdlba=2**32 - 8), bytes(SourceRange(nlb=8)) + bytes(48))


def test_a_refusal_of_every_length_is_no_proof_that_nr_is_obeyed():
    lengths = []

    def refuses(c, *_):
        lengths.append(len(c.data))
        return answer(0x00F)

    with opened(lambda inner: Wrapper(inner, refuses)) as device:
        conform(device, "data/one-*/ns1/0h", scratch=["1:0+256"])
    assert lengths == [80, 32, 80, 32]


def test_qemu_is_never_sent_an_insertion_that_overflows_its_buffer():
    qemu = SMALL._replace(model="QEMU NVMe Ctrl", fields={**LIMITS, "mssrl": 2})
    longest = []

    def note(c, copy, ranges):
        if copy.nsid == 3 and copy.format == 2 and any(each.snsid in (1, 2) for each in ranges):
            longest.append(max(each.count for each in ranges))
        return c.copy(copy, ranges)

    with opened(lambda inner: Wrapper(inner, note), qemu) as device:
        report = conform(
            device,
            "pair/insert/ns1-to-ns3",
            scratch=["1:0+256", "3:0+256"],
            count=80,
            allow_qemu_crash=True,
        )
    assert "overflow" in named(report, "skip")["pair/insert/ns1-to-ns3/pract01"].observed
    assert set(longest) == {1}


@pytest.mark.parametrize(
    ("scratch", "words"),
    [
        (["1:0+200", "1:500+200"], "twice"),
        (["1:0+200", "2:1048500+200"], "ends at LBA 1048575"),
        (["1:0+127"], "too small"),
        (["9:0+200"], "no active namespace 9"),
        (["6:0+200"], "needs LBAFEE"),
        (["7:0+1024"], "whole zones"),
        (["7:8+2048"], "whole zones"),
        (["7:0+2100"], "whole zones"),
    ],
)
def test_bad_scratch_areas_are_refused_before_anything_is_written(device, scratch, words):
    device.set_behavior(HostBehavior())
    sent = []
    device.observers.append(lambda request, _: sent.append(request.admin))
    with pytest.raises(InputError, match=words):
        conform(device, scratch=scratch)
    assert all(sent)


def test_zones_outside_the_scratch_area_keep_their_state(device):
    device.require(Write(nsid=7, slba=0), b"k" * 4096)
    device.require(Write(nsid=7, slba=3072), b"k" * 4096)
    assert len(named(conform(device, "zones", scratch=["7:1024+2048"]), "pass")) == 4
    zones = device.zones(device.namespace(7), 0, 4096)
    assert [zone.wp for zone in zones if zone.zslba != 1024] == [1, 2048, 3073]
    assert device.require(Read(nsid=7, slba=0), read=4096).data == b"k" * 4096


def test_an_area_that_cannot_be_written_is_a_failure_not_a_clean_run():
    stuck = Profile(namespaces=[NamespaceProfile(1, read_only=[(0, 500)])])
    with opened(profile=stuck) as device:
        report = conform(device, "data/one", scratch=["1:0+200"])
    assert list(named(report, "fail")) == ["scratch/ns1"]
    assert len(named(report, "skip")) == 4


@pytest.mark.parametrize(
    "identity",
    [{"mn": "QEMU NVMe Ctrl"}, {"vid": 0x1B36}, {"subnqn": "nqn.2019-08.org.qemu:lab"}],
    ids=str,
)
def test_qemu_is_sent_nothing_that_fails_in_range_0_unless_that_is_allowed(identity):
    def disguise(sqe, admin, reply):
        if not (admin and sqe[0] == 0x06 and sqe[40] == 1):
            return reply
        return reply._replace(data=bytes(IdentifyController.decode(reply.data).replace(**identity)))

    chosen = ["dword0/guard/ns3/0h", "past-msrc/ns1/0h", "tags/", "pi/read-rollover/ns5/1h"]
    with opened(lambda inner: Wrapper(inner, on_reply=disguise)) as device:
        careful, allowed = (conform(device, *chosen, allow_qemu_crash=on) for on in (False, True))
    skips = named(careful, "skip")
    assert skips.keys() == {"dword0/guard/ns3/0h/range0", "tags/byte-order", chosen[-1]}
    assert all("--allow-qemu-crash" in each.observed for each in skips.values())
    assert len(named(allowed, "pass")) == len(careful.results) == 6


def features(device):
    recovery = device.require(GetFeatures(fid=Feature.ERROR_RECOVERY, nsid=1)).dw0
    return device.behavior(), recovery


@pytest.mark.parametrize("signals", [0, 1, 2])
def test_features_are_put_back_however_the_run_ends(device, signals):
    device.set_behavior(HostBehavior(acre=1, lbafee=1, cdfe=8))
    device.require(SetFeatures(fid=Feature.ERROR_RECOVERY, nsid=1, cdw11=77))
    before, changed = features(device), []

    def interrupt(request, _):
        if request.admin and request.sqe[0] == 0x09 and request.sqe[40] == 5 and not changed:
            changed.append(features(device))
            for _ in range(signals):
                signal.raise_signal(signal.SIGINT)

    device.observers.append(interrupt)
    report = conform(device, "data/one-block/ns1/2h", "unwritten/dulbe*ns1", "fco/only*to-ns1")
    assert changed == [(before[0].replace(cdfe=12), 0x1_0000 | 77)]
    assert features(device) == before
    assert (report.interrupted, report.left > 0) == (signals > 0, signals > 0)


def test_cases_that_need_cdfe_are_skipped_where_the_kernel_forbids_it():
    class Forbidding(Wrapper):
        def execute(self, sqe, *, admin, **rest):
            if admin and sqe[0] == 0x09 and sqe[40] == 0x16:
                raise TransportError("Permission denied.", sent=False)
            return super().execute(sqe, admin=admin, **rest)

    with opened(Forbidding) as device:
        report = conform(device, "cdfe/set", "cdfe/disabled/ns1", "data/one-block/ns1")
    assert report.ok
    assert list(named(report, "pass")) == ["data/one-block/ns1/0h", "cdfe/disabled/ns1/2h"]
    reasons = {each.observed for each in named(report, "skip").values()}
    assert reasons == {"CDFE cannot be set. Permission denied."}


def test_a_target_that_wants_the_exact_length_of_data_passes():
    def exact(c, copy, ranges):
        return c.copy(copy, ranges) if len(c.data) == 32 * len(ranges) else answer(0x00F)

    with opened(lambda inner: Wrapper(inner, exact)) as device:
        assert len(named(conform(device, "data/*/ns1/0h"), "pass")) == 9


@pytest.mark.parametrize("lies", [list(Lie), [Lie.STALE_SOURCE, Lie.IGNORES_COPY_LENGTHS]])
def test_a_controller_that_lies_changes_no_block_outside_scratch(lies):
    spaces = [DEFAULT_NAMESPACES[n]._replace(size=400) for n in (0, 1, 2, 3)]
    profile = SMALL._replace(namespaces=spaces, settings=SimBehavior(lies=lies))

    def outside(device):
        extents = [(n, slba, 100) for n in (1, 2, 3) for slba in (0, 300)] + [(4, 0, 100)]
        return [read_blocks(device, device.namespace(n), *rest) for n, *rest in extents]

    with opened(profile=profile) as device:
        before, scratch = outside(device), [f"{nsid}:100+200" for nsid in (1, 2, 3)]
        report = conform(device, scratch=scratch, count=20, disruptive=True)
        assert (report.whole, report.ok) == (True, False)
        assert outside(device) == before
