"""A soak that runs to its end: honest drives pass, faulty ones are caught, and all else is kept."""

from functools import partial

import pytest

from nvmecopy.cli.commands.conform.repro import OTHER_HOSTID
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.device import Device
from nvmecopy.host.sharing.reservations import Reserved
from nvmecopy.host.sharing.watch import NamespaceWatch
from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.commands.copy import Copy, decode_ranges
from nvmecopy.protocol.commands.io import DatasetRange, Write
from nvmecopy.protocol.features import DULBE
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.pi import CHECK_GUARD
from nvmecopy.protocol.status import Status
from nvmecopy.sim.faults.lies import RARE_LIES
from nvmecopy.soak.content import Label
from nvmecopy.soak.operation import OperationKind
from nvmecopy.soak.workload.rounds import Workload
from nvmecopy.transport.base import Options, Request, Response
from tests.host.sharing.helpers import reserve
from tests.soak.helpers import HONEST, PLAIN, TYPE_1, profile, soak
from tests.transport.helpers import serving


def opened(tmp_path, *namespaces, **keys):
    return Device.open(f"sim:{profile(tmp_path, *namespaces, **keys)}")


def intercept(device, opcode, answer):
    """Let `answer(request, execute)` stand in for the controller, for one I/O opcode."""
    execute = device.transport.execute

    def through(request):
        ours = not request.admin and request.sqe[0] == opcode
        return answer(request, execute) if ours else execute(request)

    device.transport.execute = through


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_drive_passes(tmp_path, name):
    namespaces, keys = HONEST[name]
    with opened(tmp_path, *namespaces, **keys) as device:
        run = soak(device, seed=len(name))
    assert (run.error, run.story) == (None, None)
    assert run.statistics.by_kind[OperationKind.COPY].latencies.count > 150
    assert run.statistics.blocks_checked > 2 * run.space.blocks * 0.75  # zones hold less


def test_a_known_liar_passes_only_while_its_quirks_are_avoided():
    with Device.open("sim:spdk") as device:
        assert soak(device, ["1:0+1024", "2:0+256"]).error is None
        story = soak(device, ["1:0+1024"], avoid_quirks=False).story
    assert story.problem == "wrong-block"
    assert " tag is 0x" in story.holds or "metadata" in story.holds


@pytest.mark.parametrize("lie", RARE_LIES)
def test_a_rare_lie_is_caught_and_its_block_is_left_to_look_at(tmp_path, lie, monkeypatch):
    monkeypatch.setattr("nvmecopy.sim.faults.rare._EVERY", 100)
    with opened(tmp_path, lies=[lie]) as device:
        # At depth 1 the commands arrive in one order, so the lie strikes the same one each time.
        run = soak(device, commands=5000, depth=1)
        story = run.story
        (block, _) = read_blocks(device, device.namespace(story.nsid), story.lba, 1)
    assert (run.error.exit_code, story.problem) == (1, "wrong-block")
    assert run.statistics.by_kind[OperationKind.COPY].latencies.count >= 100
    assert block == run.error.found.data
    assert any(mention.command.startswith("Copy") for mention in story.commands)


def test_the_story_says_where_a_wrong_block_came_from(tmp_path):
    with opened(tmp_path, lies=["stale-source"]) as device:
        run = soak(device, depth=1, mix={OperationKind.COPY: 1})
    story = run.story
    held = Label.on(run.error.found.data)
    assert story.holds == (
        f"what command {held.number} wrote to LBA {held.lba} of namespace {held.nsid}"
    )
    roles = {mention.role: mention.command for mention in story.commands}
    assert roles["changed it last"].startswith("Copy (format 2h)")
    assert roles["found it"].startswith("Read")
    assert "The last Copy was to bring it from LBA " in story.remarks[0]
    assert "A second Read gave the same" in story.remarks[-1]


def test_a_failed_pi_check_is_traced_to_the_wrong_source_block(tmp_path):
    with opened(tmp_path, TYPE_1) as device:

        def spoil_the_source(request, execute):
            copy = Copy.decode(request.sqe)
            if copy.prinfor & CHECK_GUARD:
                write = Write(nsid=1, slba=decode_ranges(copy, request.data)[0].slba)
                execute(Request(bytes(write), data=b"x" * 512, metadata=bytes(8)))
            return execute(request)

        intercept(device, Io.COPY, spoil_the_source)
        run = soak(device, depth=1)
    assert run.story.holds.startswith("data that no soak wrote")
    assert [sent.status.code for sent in run.history.commands][-2:] == [0x282, 0]


def test_a_block_that_no_command_touches_is_checked_too(tmp_path):
    with opened(tmp_path, PLAIN) as device:
        flushes = []

        def spoil_at_the_last_flush(request, execute):
            flushes.append(request)
            if len(flushes) == 2:
                write = Write(nsid=1, slba=2047)
                execute(Request(bytes(write), data=b"x" * 512))
            return execute(request)

        intercept(device, Io.FLUSH, spoil_at_the_last_flush)
        story = soak(device, mix={OperationKind.READ: 1}).story
    assert (story.lba, story.holds[:27]) == (2047, "data that no soak wrote, wh")


def test_a_deallocate_that_does_nothing_is_legal(tmp_path):
    with opened(tmp_path, PLAIN, TYPE_1) as device:
        intercept(device, Io.DATASET_MANAGEMENT, lambda *_: Response(Status()))
        run = soak(
            device, mix={OperationKind.COPY: 2, OperationKind.DEALLOCATE: 1, OperationKind.READ: 1}
        )
    assert run.error is None
    assert run.statistics.by_kind[OperationKind.DEALLOCATE].latencies.count > 50


def test_a_copy_must_see_what_a_read_sees_after_a_deallocate(tmp_path):
    with opened(tmp_path, PLAIN) as device:
        put_off = []

        def later(request, execute):
            put_off.append(partial(execute, request))
            return Response(Status())

        def catch_up(request, execute):
            while put_off:
                put_off.pop()()
            return execute(request)

        intercept(device, Io.DATASET_MANAGEMENT, later)
        intercept(device, Io.READ, catch_up)
        story = soak(
            device, depth=1, mix={OperationKind.COPY: 1, OperationKind.DEALLOCATE: 1}
        ).story
    assert story.should_hold == "zeros"
    assert story.holds.startswith("what command")


def test_deallocated_blocks_must_read_as_dlfeat_says(tmp_path):
    with opened(tmp_path, PLAIN | {"dlfeat": 1}) as device:

        def write_ones(request, execute):
            extent = DatasetRange.decode(request.data)
            return execute(Request(bytes(Write(nsid=1, slba=extent.slba)), data=b"\xff" * 512))

        intercept(device, Io.DATASET_MANAGEMENT, write_ones)
        story = soak(device, mix={OperationKind.DEALLOCATE: 1}).story
    assert story.holds == "all ones"
    assert story.should_hold.endswith("or be blank as DLFEAT says")


def test_features_are_put_back_and_no_block_outside_scratch_changes(tmp_path):
    filled = {"pattern": 2048}
    with opened(tmp_path, PLAIN | filled, TYPE_1 | filled) as device:
        device.require(SetFeatures(fid=Feature.ERROR_RECOVERY, nsid=1, cdw11=DULBE))

        def outside():
            places = [(nsid, slba) for nsid in (1, 2) for slba in (0, 1548)]
            return [read_blocks(device, device.namespace(n), slba, 500) for n, slba in places]

        before = outside()
        run = soak(device, ["1:500+1048", "2:500+1048"])
        assert run.error is None
        assert run.statistics.copies[2, "insert"]
        assert outside() == before
        assert device.behavior().cdfe == 0
        assert device.require(GetFeatures(fid=Feature.ERROR_RECOVERY, nsid=1)).dw0 == DULBE


@pytest.mark.parametrize(("status", "code"), [(0x006, 1), (0x005, 3), (0x371, 3)])
def test_a_failed_command_ends_the_run_and_a_cut_is_no_accusation(tmp_path, status, code):
    fault = {"kind": "status", "status": status, "nth": 20}
    with opened(tmp_path, faults=[fault]) as device:
        run = soak(device)
    assert run.error.exit_code == code
    assert (run.story and run.story.problem) == ("failed-command" if code == 1 else None)
    failed = next(sent for sent in run.history.commands if not sent.status.ok)
    assert [sent for sent in run.history.commands if sent.sent_at > failed.ended_at] == []


def test_a_reservation_that_another_host_takes_meanwhile_is_no_accusation(tmp_path, monkeypatch):
    with (
        serving(profile(tmp_path, PLAIN)) as server,
        Device.open(server.url) as device,
        Device.open(server.url, options=Options(hostid=OTHER_HOSTID)) as other,
    ):
        mixed = Workload.mixed

        def reserve_first(workload):
            reserve(other, rtype=1)
            return mixed(workload)

        monkeypatch.setattr(Workload, "mixed", reserve_first)
        monkeypatch.setattr(NamespaceWatch, "due", False)  # a command meets it first
        run = soak(device, depth=1)
    assert (type(run.error), run.story) == (Reserved, None)
