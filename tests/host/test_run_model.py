"""Whatever befalls a job of dependent copies, all that its runs report is true.

The oracle copies lists of blocks, and makes PI by itself. It shares nothing with the planner.
"""

import itertools
import random
import signal
import tempfile
from pathlib import Path

import crcmod
import pytest
from hypothesis import event, given
from hypothesis import strategies as st

from nvmecopy.errors import TransportError
from nvmecopy.host.blocks.io import read_blocks, require
from nvmecopy.host.copy import checkpoints, executor
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.run import prepare_run
from nvmecopy.host.device import Device
from nvmecopy.host.engine import loop
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.status import Status
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from nvmecopy.sim.state.shared import SimBehavior
from nvmecopy.transport.base import Response, Transport
from tests.host.helpers import Batching, simulated

SIZE, PLAIN, PROTECTED = 96, BlockFormat(512), BlockFormat(512, 8, 1, extended=True)
FORMATS = {1: PLAIN, 2: PLAIN, 3: PROTECTED, 4: PROTECTED}
LIES = ("stale-source", "drops-last-range", "copy-ignores-pract", "copy-ignores-checks", "no-dnr")
MISHAPS = ("kill", "kill after", "ctrl-c", "ctrl-c twice", "power loss", "reset", "busy", "media")
CRC = crcmod.mkCrcFun(0x18BB7, 0, False)


class Killed(BaseException):
    """The process is gone: nothing that it does from here on has any effect."""


def stored(nsid, lba, data):
    """The block that holds `data` at this place: on Type 1, with the guard and the LBA."""
    return data, CRC(data).to_bytes(2) + lba.to_bytes(6) if FORMATS[nsid].pi_type else b""


class Drive(Transport):
    """A simulator with a write cache, and mishaps that strike at chosen I/O commands."""

    name, nsid, max_depth = "drive", None, 8

    def __init__(self, device, rng, journal):
        self.device, self.rng, self.journal = device, rng, journal
        self.flushed = {nsid: self.blocks(nsid) for nsid in FORMATS}

    def blocks(self, nsid):
        whole = read_blocks(self.device, self.device.namespace(nsid), 0, SIZE)
        return [tuple(whole.cut(FORMATS[nsid], lba)) for lba in range(SIZE)]

    def content(self):
        return {(n, lba): block for n in FORMATS for lba, block in enumerate(self.blocks(n))}

    def lose_cache(self):
        for nsid, flushed in self.flushed.items():
            now = self.blocks(nsid)
            kept = [self.rng.choice(pair) for pair in zip(flushed, now, strict=True)]
            if kept != now:
                put(self.device, nsid, 0, kept)
            self.flushed[nsid] = kept

    def connect(self, mishaps):
        self.mishaps, self.count, self.end = mishaps, 0, None
        return Device(Batching(self))

    def execute(self, request):
        if self.end:
            raise self.end
        self.count += not request.admin
        mishap = None if request.admin else self.mishaps.get(self.count)
        if mishap in ("busy", "media"):
            return Response(Status(0x021) if mishap == "busy" else Status(0x280, dnr=True))
        response = None if mishap == "kill" else self.device.transport.execute(request)
        if mishap in ("power loss", "reset"):
            self.lose_cache()
            if mishap == "reset":
                return Response(Status(0x371))
            self.end = TransportError("The power is gone.", sent=True)
        elif not request.admin and request.sqe[0] == Io.FLUSH and response:
            self.flushed[request.sqe[4]] = self.blocks(request.sqe[4])
        if mishap in ("kill", "kill after"):
            self.end = Killed(self.journal.read_bytes() if self.journal else None)
        for _ in range({"ctrl-c": 1, "ctrl-c twice": 2}.get(mishap, 0)):
            signal.raise_signal(signal.SIGINT)
        if self.end:
            raise self.end
        return response

    def close(self):
        pass


def put(device, nsid, slba, blocks):
    content = Blocks(*map(b"".join, zip(*blocks, strict=True)))
    write = Write(nsid=nsid, slba=slba, nlb=len(blocks) - 1)
    require(device, device.namespace(nsid), write, content)


def draw_copies(rng):
    """Copies as (NSID, SDLBA, ranges). They often read or overwrite what an earlier one used."""
    copies, nsids = [], rng.sample(list(FORMATS), rng.randint(1, 3))
    for _ in range(rng.randint(1, 4)):
        if copies and rng.random() < 0.15:  # once more, so that the destination is right already
            copies.append(rng.choice(copies))
            continue
        counts = [rng.choice([1, 2, 3, 5, 20]) for _ in range(rng.randint(1, 8))]
        while sum(counts) > 48:
            counts.pop()
        nsid, sdlba, ranges = rng.choice(nsids), rng.randrange(SIZE - sum(counts)), []
        for count in counts:
            source = rng.choice(nsids)
            apart = [*range(sdlba - count + 1), *range(sdlba + sum(counts), SIZE - count + 1)]
            slba = rng.choice(apart if source == nsid else range(SIZE - count))
            ranges.append((source, slba, count))
        copies.append((nsid, sdlba, ranges))
    return copies


def writes_of(copies, disk):
    """For each copy, the blocks that it should write."""
    disk, writes = dict(disk), []
    for nsid, sdlba, ranges in copies:
        data = [disk[n, lba][0] for n, slba, count in ranges for lba in range(slba, slba + count)]
        writes.append({(nsid, lba): stored(nsid, lba, d) for lba, d in enumerate(data, sdlba)})
        disk |= writes[-1]
    return writes, disk


def places(extents):
    return {(e.nsid, lba) for e in extents for lba in range(e.slba, e.slba + e.count)}


def holds(found, wanted):
    """A block of zeros may be deallocated, and then has the escape tags in place of PI."""
    escaped = not any(found[0]) and found[1][2:4] == b"\xff\xff"
    return found == wanted or (escaped and found[0] == wanted[0])


def wrong_claims(result, disk, before, writes, after):
    """The blocks that the result calls done, and that are not right. Asserts all else."""
    destinations, failure = {place for each in writes for place in each}, result.failure
    assert all(disk[place] == before[place] for place in disk.keys() - destinations)
    if not failure:
        assert result.blocks_copied == sum(map(len, writes))
        return {place for place in destinations if not holds(disk[place], after[place])}
    done, uncertain, untouched = map(places, (failure.done, failure.uncertain, failure.untouched))
    assert done | uncertain | untouched == destinations
    assert not (done & uncertain or done & untouched or uncertain & untouched)
    assert all(disk[place] == before[place] for place in untouched)
    assert not result.verified
    if "even the blocks that are done may be lost" in failure.message:
        return set()

    def is_right(place):
        """It holds what the last finished copy wrote there, or what a later one did."""
        first = max((n for n in range(failure.job) if place in writes[n]), default=0)
        return any(place in each and holds(disk[place], each[place]) for each in writes[first:])

    return {place for place in done if not is_right(place)}


def filled(rng, lies):
    """A simulator with tight limits, whose blocks are random or, here and there, unwritten."""
    limits = {"mssrl": rng.choice([2, 24]), "mcl": rng.choice([4, 8, 48, 48])}
    limits["msrc"], share = rng.choice([0, 1, 2, 7, 7]), rng.choice([0.4, 0.9])
    namespaces = [NamespaceProfile(nsid, SIZE, format, 0) for nsid, format in FORMATS.items()]
    device = simulated(fields=limits, namespaces=namespaces, settings=SimBehavior(lies=lies))
    for nsid, slba in itertools.product(FORMATS, range(0, SIZE, 12)):
        if rng.random() < share:
            lbas = range(slba, slba + 12)
            put(device, nsid, slba, [stored(nsid, n, rng.randbytes(512)) for n in lbas])
    return device


def draw_trouble(rng, subsystem, *, corrupts):
    """Arms the simulator's faults for one run, and returns the drive's mishaps."""
    if rng.random() < 0.3:
        how = {"dnr": rng.random() < 0.6, "out_of_order": rng.random() < 0.5}
        nth, at = rng.randint(1, 4), rng.randrange(3)
        subsystem.inject(Fault("status", status=0x280, nth=nth, range=at, **how))
    if corrupts:
        subsystem.inject(Fault("corrupt", nth=rng.randint(1, 4), block=rng.randrange(4)))
    moments = [rng.randint(1, rng.choice([12, 60])) for _ in range(rng.randint(0, 2))]
    return {moment: rng.choice(MISHAPS) for moment in moments}


def play(seed, folder):
    """Runs a job with trouble up to four times, and then without, until it is finished."""
    rng = random.Random(seed)
    lies = rng.sample(LIES, rng.choice([0, 0, 1, 1, 2]))
    journal, verify = folder / "journal" if rng.random() < 0.85 else None, rng.random() < 0.4
    corrupts = verify and rng.random() < 0.3  # only --verify can find a flipped bit
    spoils = corrupts or set(lies) - {"no-dnr", "copy-ignores-checks"}
    with filled(rng, lies) as device:
        drive, copies = Drive(device, rng, journal), draw_copies(rng)
        jobs = [
            Job(Destination(sdlba, nsid=nsid), [Range(s, count, nsid=n) for n, s, count in ranges])
            for nsid, sdlba, ranges in copies
        ]
        before, subsystem, unchecked = drive.content(), device.transport.subsystem, False
        writes, after = writes_of(copies, before)
        for attempt in range(6):  # the fifth run may still find what earlier ones left wrong
            subsystem.clear_faults()
            mishaps = draw_trouble(rng, subsystem, corrupts=corrupts) if attempt < 4 else {}
            options = CopyOptions(
                via=rng.choice(["offload", "auto"] * 2 + ["host"]) if attempt < 4 else "host",
                queue_depth=rng.choice([1, 4]),
                verify=verify,
                journal=journal,
                resume=attempt > 0,
            )
            if rng.random() < 0.4:
                drive.lose_cache()
            run = prepare_run(drive.connect(mishaps), jobs, options)
            try:
                result = run.execute()
            except Killed as killed:
                event("killed")
                if not journal:
                    return
                journal.write_bytes(killed.args[0])
                unchecked |= bool(run._spot.unproven)  # which its report would have named
                continue
            event(f"{result.failure.kind if result.failure else 'ok'}, spot {result.spot_check}")
            if result.ok and journal:
                drive.lose_cache()
            wrong = wrong_claims(result, drive.content(), before, writes, after)
            wrong -= places(result.unverified if corrupts and not result.ok else ())
            # A lie may pass only where the report has said that it could not check.
            unchecked |= bool(result.unchecked)
            assert not wrong or (spoils and unchecked and not (result.ok and verify)), result
            event(f"wrong blocks under a warning: {bool(wrong)}")
            assert spoils or result.spot_check != "failed", result
            if result.ok or not journal or "cannot be repeated" in result.failure.mend:
                return
        pytest.fail(f"A run without trouble did not finish: {result}")


@given(st.integers(0, 1 << 32), st.sampled_from([0, 1000]))
def test_every_done_untouched_verified_and_success_is_true(seed, checkpoint_seconds):
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        patch.setattr(checkpoints, "CHECKPOINT_SECONDS", checkpoint_seconds)
        patch.setattr(executor, "_FIRST_PAUSE", 0)
        patch.setattr(loop, "_POLL", 0)
        play(seed, Path(folder))
