"""A status that may follow a reset never lets blocks that the cache lost pass for done."""

import pytest

from nvmecopy.host.copy import checkpoints
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Request, Response, Transport
from tests.host.helpers import Batching, Heard, data, lasting, opcodes_sent, run, spans
from tests.traits import set_traits

JOB = Job(Destination(5000), [Range(0, 40)])  # five commands
FIRST = Job(Destination(6000), [Range(100, 8)])


class Forgetful(Transport):
    """Zeroes all that was not flushed when the chosen writes come, and aborts them."""

    name, nsid, max_depth = "forgetful", 1, 8

    def __init__(self, status, *chosen):
        self.inner, self.status, self.chosen = lasting().transport, status, chosen
        self.cached, self.writes = [], 0

    def execute(self, request):
        opcode = None if request.admin else request.sqe[0]
        if opcode == Io.FLUSH:
            self.cached.clear()
        elif opcode in (Io.COPY, Io.WRITE):
            self.writes += 1
            if self.writes in self.chosen:
                while self.cached:
                    self.inner.execute(Request(self.cached.pop()))
                return Response(self.status)
            extent = request.sqe[40:48] + (7).to_bytes(16, "little")
            self.cached.append(bytes([Io.WRITE_ZEROES]) + request.sqe[1:40] + extent)
        return self.inner.execute(request)

    def close(self):
        self.inner.close()


@pytest.mark.parametrize("code", [0x371, 0x006, 0x008, 0x082])
@pytest.mark.parametrize("seconds", [None, 0, 1000])
@pytest.mark.parametrize("depth", [1, 4])
def test_the_retry_copies_again_all_that_was_not_flushed(
    tmp_path, monkeypatch, code, seconds, depth
):
    monkeypatch.setattr(checkpoints, "CHECKPOINT_SECONDS", seconds)
    journal, heard = None if seconds is None else tmp_path / "j", Heard()
    with Device(Batching(Forgetful(Status(code), 3))) as device:
        assert run(device, JOB, journal=journal, queue_depth=depth, listener=heard).ok
        assert data(device, 5000, 40) == data(device, 0, 40)
    assert "are copied again" in heard.said[0]


def test_the_host_path_does_so_too():
    with Device(Forgetful(Status(0x371), 2)) as device:
        set_traits(device.transport, max_transfer=4096)
        assert run(device, JOB, via="host").ok
        assert data(device, 5000, 40) == data(device, 0, 40)


def test_it_gives_up_after_three_retries_and_counts_only_flushed_blocks(tmp_path):
    with Device(Forgetful(Status(0x371), 3, 5, 7, 9)) as device:
        failure = run(device, FIRST, JOB, journal=tmp_path / "j", queue_depth=1).failure
        assert (spans(failure.done), spans(failure.uncertain)) == ([(6000, 8)], [(5000, 16)])
        assert run(device, FIRST, JOB, journal=tmp_path / "j", resume=True, verify=True).verified


def test_an_earlier_copy_that_was_not_flushed_is_not_repeated_and_not_vouched_for():
    with Device(Forgetful(Status(0x371), 3)) as device:
        failure = run(device, FIRST, JOB, queue_depth=1).failure
    assert (failure.status, "even the blocks that are done" in failure.message) == (0x371, True)


def test_without_a_volatile_cache_only_the_command_is_retried():
    with Device(Forgetful(Status(0x371), 3)) as device:
        device.controller = device.controller.replace(vwc=0)
        assert (run(device, JOB, queue_depth=1).ok, device.transport.writes) == (True, 6)


def test_each_copy_is_flushed_where_the_next_connection_resets_the_controller():
    with lasting() as device:
        set_traits(device.transport, resets_controller=True)
        sent = opcodes_sent(device)
        assert run(device, FIRST, FIRST).ok
    assert sent == [Io.COPY, Io.FLUSH] * 2
