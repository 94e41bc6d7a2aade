"""A report or a journal never claims more than is true, and nothing given is quietly dropped."""

import json
import signal
import threading
import time

import pytest

import nvmecopy as api
from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.blocks.io import require
from nvmecopy.host.copy import checkpoints
from nvmecopy.host.copy import run as runner
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import plan_jobs
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.io import Write, is_survey_read
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.status import Status
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from nvmecopy.sim.state.shared import SimBehavior
from nvmecopy.transport.base import Response
from tests.host.helpers import (
    Heard,
    failing,
    is_the_jobs_own,
    lasting,
    opcodes_sent,
    run,
    simulated,
    spans,
)
from tests.traits import set_traits

SMALL = {"mssrl": 4, "mcl": 8}
JOB = Job(Destination(5000), [Range(0, 40)])  # five commands
CROSS = Job(Destination(5000), [Range(0, 40, nsid=2)])
ZONED = Job(Destination(0, nsid=7), [Range(0, 40, nsid=4)])


@pytest.fixture
def journal(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "CHECKPOINT_SECONDS", 0)
    return tmp_path / "journal.json"


def recorded(journal, key="blocks"):
    return json.loads(journal.read_text())[key]


@pytest.mark.parametrize("depth", [1, 3])
def test_after_a_failed_flush_only_what_was_flushed_before_is_done(journal, depth):
    with lasting(failing("flush", 1), Fault("delay", ms=5, times=3)) as device:
        result = run(device, JOB, journal=journal, queue_depth=depth)
    assert (result.failure.done, result.blocks_copied, recorded(journal)) == ((), 0, 0)
    assert result.failure.uncertain[0].slba == 5000


def test_a_lost_connection_outranks_an_earlier_media_error(journal):
    both = threading.Barrier(2, timeout=10)
    with lasting() as device:
        execute = device.transport.execute

        def broken(request):
            if request.admin or request.sqe[0] != Io.COPY:
                return execute(request)
            both.wait()
            if int.from_bytes(request.sqe[40:48], "little") == 5000:
                return Response(Status(0x281, dnr=True), dw0=1)
            raise TransportError("The controller was reset.")

        device.transport.execute = broken
        failure = run(device, JOB, journal=journal, queue_depth=2).failure
    assert (failure.kind, recorded(journal)) == ("transport", 0)


def test_a_mismatch_takes_the_journal_back_even_if_no_flush_succeeds(journal):
    with lasting(Fault("corrupt", nth=2, block=1), failing("flush", 6)) as device:
        assert run(device, JOB, journal=journal, verify=True).failure.kind == "mismatch"
    assert recorded(journal) == 9


def test_blocks_that_cannot_be_read_back_are_uncertain_and_are_copied_again(journal):
    with lasting() as device:

        def spoil(request, _):
            if not request.admin and request.sqe[0] == Io.READ and not is_survey_read(request.sqe):
                device.observers.clear()
                device.transport.subsystem.inject(Fault("unreadable", lba=5020))

        device.observers.append(spoil)
        failure = run(device, JOB, journal=journal, verify=True).failure
        assert (failure.status, spans(failure.uncertain)) == (0x281, [(5016, 24)])
        assert run(device, JOB, journal=journal, verify=True, resume=True).verified


def test_a_zoned_resume_does_not_take_the_blocks_of_another_writer_for_its_own(journal):
    with lasting(failing("copy", 2)) as device:
        run(device, ZONED, journal=journal)
        require(device, device.namespace(7), Write(nsid=7, slba=8), Blocks(b"x" * 4096))
        with pytest.raises(InputError, match="LBA 8 of namespace 7 differs"):
            run(device, ZONED, journal=journal, resume=True)


def test_a_zoned_resume_does_not_pass_over_a_mismatch(journal):
    with lasting(Fault("corrupt", nth=2, block=1)) as device:
        assert run(device, ZONED, journal=journal, verify=True).verified is False
        with pytest.raises(InputError, match="LBA 9 of namespace 7 differs"):
            run(device, ZONED, journal=journal, resume=True)


def test_a_zoned_resume_notices_that_an_earlier_zone_was_reset(tmp_path):
    job, journal = Job(Destination(0, nsid=7), [Range(0, 1030, nsid=4)]), tmp_path / "j"
    with simulated(faults=[failing("copy", 2)]) as device:
        set_traits(device.transport, persistent=True)
        assert run(device, job, journal=journal).blocks_copied == 1024
        device.require(ZoneManagementSend(nsid=7, zsa=ZoneAction.RESET))
        with pytest.raises(InputError, match="write pointers show only 0"):
            run(device, job, journal=journal, resume=True)


def test_cdfe_that_could_not_be_put_back_stays_in_the_journal(journal):
    for faults in ([], [failing("copy", 2)]):
        with lasting(failing("set-features", 2), *faults) as device:
            run(device, CROSS, journal=journal)
            assert (device.behavior().cdfe, recorded(journal, "cdfe")) == (4, 4)
            assert run(device, CROSS, journal=journal, resume=True).ok
            assert (device.behavior().cdfe, recorded(journal, "cdfe")) == (0, 0)


def test_an_interrupt_while_cdfe_is_put_back_is_said(monkeypatch):
    set_behavior, heard = Device.set_behavior, Heard()

    def interrupted(device, behavior):
        if not behavior.cdfe:
            raise KeyboardInterrupt
        set_behavior(device, behavior)

    monkeypatch.setattr(Device, "set_behavior", interrupted)
    with lasting() as device:
        run(device, CROSS, listener=heard)
    assert "CDFE could not be put back" in heard.said[-1]


def test_an_interrupt_while_summing_up_does_not_say_that_nothing_was_written(nvmecopy, monkeypatch):
    def interrupted(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(runner.Run, "_result", interrupted)
        assert nvmecopy("copy --range 0+8 -d 5000 -o json").json["blocks_copied"] == 8


@pytest.mark.parametrize("via", ["offload", "host"])
def test_after_a_second_ctrl_c_nothing_more_is_sent_or_recorded(journal, via):
    both, release, workers = threading.Barrier(2, timeout=10), threading.Event(), []
    with simulated(fields=SMALL, mdts=1) as device:
        options = CopyOptions(via=via, queue_depth=2, journal=journal)
        job = runner.prepare_run(device, [JOB], options)
        execute, sent = device.transport.execute, opcodes_sent(device)

        def hanging(request):
            if is_the_jobs_own(request) and not release.is_set():
                workers.append(threading.current_thread())
                if both.wait() == 0:
                    time.sleep(0.05)  # until the main thread waits
                    for number in (signal.SIGINT, signal.SIGTERM):
                        signal.pthread_kill(threading.main_thread().ident, number)
                release.wait(10)
            return execute(request)

        device.transport.execute = hanging
        failure = job.execute().failure
        release.set()
        # An interrupted join leaves a thread unjoinable before Python 3.13.
        while set(workers) & set(threading.enumerate()):
            time.sleep(0.005)
    assert (failure.kind, failure.done, failure.uncertain[0].slba) == ("interrupted", (), 5000)
    assert (len(sent), recorded(journal)) == (2, 0)


def test_the_fall_back_does_not_drop_command_extensions():
    job = Job(Destination(5000), [Range(0, 8, nsid=2, fco=True, cev=7)])
    with simulated(settings=SimBehavior(fast_pairs=[])) as device:
        sent, heard = opcodes_sent(device), Heard()
        assert run(device, job, via="auto", listener=heard).failure.status == 0x186
    assert (sent, "cetype and cev" in heard.said[1]) == ([Io.COPY], True)


def test_verifying_does_not_drop_command_extensions(device):
    with pytest.raises(InputError, match="Leave out --verify"):
        run(device, Job(Destination(5000, cev=7), [Range(0, 8)]), verify=True)


def test_stripping_needs_no_metadata_buffer(device):
    set_traits(device.transport, separate_metadata=False)
    assert run(device, Job(Destination(5000), [Range(0, 8, nsid=3)]), via="host").ok


def test_a_mask_alone_checks_for_an_application_tag_of_0():
    job = Job(Destination(5000, nsid=3), [Range(0, 8, app_tag_mask=0xFFFF)])
    with simulated(faults=[Fault("bad-app-tag", nsid=3, lba=2)]) as device:
        assert run(device, job).failure.status == 0x283
    job = Job(Destination(5000, nsid=5, app_tag_mask=0xFFFF), [Range(0, 8)])
    with simulated(faults=[Fault("bad-app-tag", nsid=5, lba=2)]) as device:
        assert run(device, job).failure.status == 0x283


@pytest.mark.parametrize(("second", "warned"), [(12, False), (13, True)])
def test_passing_type_1_is_warned_of_only_where_lbas_change(second, warned):
    namespaces = [NamespaceProfile(n, 64, BlockFormat(512, 8, 1), 32) for n in (1, 2)]
    job = Job(Destination(8), [Range(8, 4, nsid=2), Range(second, 4, nsid=2)], pi="pass")
    with simulated(namespaces=namespaces) as device:
        (plan,) = plan_jobs(device, [job], CopyOptions())
    assert any(note.warning for note in plan.notes) == warned


@pytest.mark.parametrize("raw", [False, True])
def test_a_misspelt_tag_order_is_not_taken_for_little(raw):
    with api.open_device() as device, pytest.raises(InputError, match="Did you mean 'big'"):
        api.plan_copy(device, JOB, tag_order="Big", raw=raw)
