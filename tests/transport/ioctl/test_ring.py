"""`submit` and `reap` through io_uring, and when the ioctl serves instead."""

import errno
import io
import os
import struct
import threading
from contextlib import closing, suppress

import pytest

from nvmecopy.cli.render.interface import describe_interface
from nvmecopy.files import write_whole
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.host.engine.queues import open_queue
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Request
from nvmecopy.transport.ioctl.kernel import NVME_IOCTL_ID, Buffer
from tests.transport.ioctl.fake_ring import RingLinux

pytestmark = pytest.mark.skipif(os.uname().machine != "x86_64", reason="only x86-64 has the ring")

RING, IOCTL = 0xC0484E80, 0xC0504E48
READ = Request(bytes(Read(nsid=2)), read_length=512)


def write(number, nsid=2, **buffers):
    sqe = bytes(Write(nsid=nsid, slba=number))
    return number, Request(sqe, data=bytes([number % 256]) * 512, **buffers)


def written(linux):
    """The LBA and the first byte of each command that the driver has seen."""
    return sorted((call.raw[40], call.data[0]) for call in linux.calls)


def ways(linux):
    return sorted((call.node, call.request) for call in linux.calls)


@pytest.fixture
def linux(tmp_path, monkeypatch):
    monkeypatch.delenv("NVMECOPY_NO_IO_URING", raising=False)
    linux = RingLinux(tmp_path.resolve())
    controller = linux.controller("nvme0")
    linux.disk(controller, "nvme0n1", 2)
    linux.disk(controller, "nvme0n2", 1)
    yield linux
    linux.finish()


@pytest.fixture
def transport(linux):
    with closing(linux.transport("nvme0n1", timeout=1.5)) as transport:
        yield transport


def test_an_entry_holds_nvme_uring_cmd_for_the_generic_node(linux, transport):
    sqe = bytes([0, 0, 0, 0, 2, 0, 0, 0, *range(8, 64)])
    transport.submit([(9, Request(sqe))])
    assert [number for number, _ in transport.reap(1)] == [9]
    (entry,) = linux.entries
    assert entry[:4] + entry[8:] == bytes.fromhex(
        "2e000000 804e48c0"  # IORING_OP_URING_CMD, and NVME_URING_CMD_IO
        + "00" * 36
        + "00000000 02000000 08090a0b 0c0d0e0f"  # opcode, flags, NSID, CDW2, CDW3
        + "00" * 24  # no buffers
        + "28292a2b 2c2d2e2f 30313233 34353637 38393a3b 3c3d3e3f"  # CDW10 to CDW15
        + "dc050000"  # the timeout
        + "00" * 12
    )
    assert ways(linux) == [("ng0n1", RING)]


def test_data_metadata_status_and_dwords_come_back(linux, transport):
    def reply(data, metadata):
        data[:2], metadata[:1] = b"ab", b"c"
        return (0, 7) if len(data) == 4 else (0x4080, 5 << 32 | 2)

    linux.reply = reply
    lengths = [{"read_length": size, "read_metadata_length": 2} for size in (4, 8)]
    transport.submit([(n, READ._replace(**each)) for n, each in enumerate(lengths)])
    assert dict(transport.reap(1)) == {
        0: (Status(), 7, 0, b"ab\0\0", b"c\0", None),
        1: (Status(0x080, dnr=True), 2, 5, b"", b"", None),
    }


def test_entries_and_buffers_stay_as_they_are_until_their_completion(linux, transport):
    transport.submit([write(0)])
    late = linux.pending.pop()
    for first in range(1, 400, 100):  # more than once round the ring
        transport.submit([write(n) for n in range(first, first + 100)])
        assert len(transport.reap(1)) == 100
    linux.calls.clear()
    linux.pending.append(late)
    assert [number for number, _ in transport.reap(1)] == [0]
    assert written(linux) == [(0, 0)]


def test_no_address_changes_when_it_is_cut_to_32_bits(linux, transport):
    transport.submit([(0, READ._replace(read_length=1 << 19, read_metadata_length=8192))])
    transport.reap(1)
    assert all(0 < at < 1 << 32 for at in struct.unpack_from("=QQ", linux.calls[0].raw, 16))


@pytest.mark.parametrize(
    ("outcome", "has_path", "sent", "words"),
    [
        (-errno.EINTR, True, True, "--timeout"),
        (-errno.ECANCELED, True, True, "canceled"),
        (0x370, True, True, "lost its path"),
        (-errno.ENODEV, True, False, "gone"),
        (-errno.EINVAL, True, False, "did not send"),
        (-errno.EINVAL, False, False, "no path"),
    ],
)
def test_a_failure_is_explained_and_never_repeated(
    linux, transport, outcome, has_path, sent, words
):
    ioctl = linux.ioctl

    def without_path(fd, request, address=0):
        return -errno.EAGAIN if request == NVME_IOCTL_ID else ioctl(fd, request, address)

    linux.ioctl = ioctl if has_path else without_path
    linux.reply = lambda *_: (outcome, 0)
    transport.submit([write(1)])
    ((_, error),) = transport.reap(1)
    assert (error.sent, words in str(error), len(linux.calls)) == (sent, True, 1)


def test_a_command_that_cannot_be_sent_does_not_stop_its_batch(linux, transport):
    transport.submit([write(0, nsid=9), write(1, read_length=512), write(2)])
    ended = dict(transport.reap(1) + transport.reap(1))
    assert (ended[0].sent, ended[1].sent, ended[2].status.ok) == (False, False, True)
    assert written(linux) == [(2, 2)]


def test_what_the_ring_does_not_take_goes_through_the_ioctl_once(linux, transport):
    linux.room = 1
    transport.submit([write(n) for n in range(3)])
    linux.room = 9
    transport.submit([write(3)])
    assert sorted(dict(transport.reap(1) + transport.reap(1))) == [0, 1, 2, 3]
    assert written(linux) == [(n, n) for n in range(4)]
    assert ways(linux) == [("ng0n1", RING)] * 2 + [("nvme0n1", IOCTL)] * 2


def test_without_a_slot_or_low_memory_the_ioctl_serves(linux, transport, monkeypatch):
    transport.submit([write(n) for n in range(257)])
    assert ways(linux) == [("nvme0n1", IOCTL)]
    linux.finish()
    assert len(transport.reap(1)) == 257
    linux.calls.clear()
    allocate = Buffer._allocate

    def exhausted(buffer, size):
        if buffer._flags & 0x40:
            raise OSError(errno.ENOMEM, "Cannot allocate memory")
        allocate(buffer, size)

    monkeypatch.setattr(Buffer, "_allocate", exhausted)
    transport.submit([(0, READ._replace(read_length=1 << 16))])
    assert (len(transport.reap(1)), ways(linux)) == (1, [("nvme0n1", IOCTL)])


def test_a_namespace_without_a_generic_node_gets_the_ioctl(linux, transport):
    linux.forbidden = {"ng0n2"}
    transport.submit([write(0, nsid=1), write(1)])
    linux.finish()
    assert ways(linux) == [("ng0n1", RING), ("nvme0n2", IOCTL)]


def test_a_batch_that_an_interrupt_cut_short_never_goes_out(linux, transport, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(linux, "syscall", interrupted)
        transport.submit([write(n) for n in range(256)])
    transport.submit([write(7)])
    assert [number for number, _ in transport.reap(1)] == [7]
    assert (written(linux), ways(linux)) == ([(7, 7)], [("ng0n1", RING)])


def test_abandoned_commands_keep_their_buffers_and_the_disk_held(linux, monkeypatch):
    at_exit = []
    monkeypatch.setattr("atexit.register", lambda *call: at_exit.append(call))
    transport = linux.transport("nvme0")
    with suppress(KeyboardInterrupt), closing(transport), transport.claim(writes=[2]):
        transport.submit([write(5)])
        raise KeyboardInterrupt
    del transport
    assert (linux.kept, linux.open_nodes() != []) == (["nvme0n1"], True)
    linux.finish()
    for function, *arguments in at_exit:
        function(*arguments)
    assert (written(linux), linux.kept, linux.open_nodes()) == ([(5, 5)], [], [])


def test_a_new_claim_waits_for_abandoned_commands(linux, transport):
    transport.submit([write(5)])
    timer = threading.Timer(0.02, linux.finish)
    timer.start()
    with transport.claim(writes=[2]):
        assert written(linux) == [(5, 5)]
        with transport.claim(writes=[1]):
            assert set(linux.kept) == {"nvme0n1", "nvme0n2"}
        assert linux.kept == ["nvme0n1"]
    assert linux.kept == []
    timer.join()


def test_after_closing_nothing_is_sent(linux, transport):
    transport.close()
    transport.submit([write(0)])
    ((_, error),) = transport.reap(1)
    assert (error.sent, linux.calls, linux.open_nodes()) == (False, [], [])


@pytest.mark.parametrize(("depth", "way"), [(1, ("nvme0n1", IOCTL)), (2, ("ng0n1", RING))])
def test_the_engine_uses_the_ring_from_depth_2(linux, transport, depth, way):
    with open_queue(transport, depth, print) as queue:
        queue.submit([write(0)])
        queue.reap(1)
    assert ways(linux) == [way]


@pytest.mark.parametrize(("variable", "depth"), [("", 8), ("1", 4)])
def test_the_default_depth_is_greater_through_the_ring(linux, monkeypatch, variable, depth):
    monkeypatch.setenv("NVMECOPY_NO_IO_URING", variable)
    with Device(linux.transport("ng0n1")) as device:
        assert Engine(device).depth(None) == depth


@pytest.mark.parametrize(
    ("release", "build", "plain", "with_metadata"),
    [
        ("5.14.0-570.el9.x86_64", "#1 SMP", None, None),
        ("6.1.62", "#1 SMP", None, None),
        ("6.1.0-13-amd64", "#1 SMP PREEMPT_DYNAMIC Debian 6.1.55-1 (2023-09-29)", None, None),
        ("6.1.0-50-amd64", "#1 SMP PREEMPT_DYNAMIC Debian 6.1.176-1", RING, IOCTL),
        ("6.6.87.2-microsoft-standard-WSL2", "#1 SMP", RING, IOCTL),
        ("6.8.0-51-generic", "#52-Ubuntu SMP", None, None),
        ("6.12.0", "#1 SMP", RING, RING),
        ("7.3-rc1", "#1 SMP", RING, RING),
        ("", "", None, None),
    ],
)
def test_a_kernel_that_may_hide_a_failure_gets_the_ioctl(
    linux, release, build, plain, with_metadata
):
    linux.write("proc/sys/kernel/osrelease", release)
    linux.write("proc/sys/kernel/version", build)
    with closing(linux.transport("ng0n1")) as transport:
        assert transport.traits.can_submit == bool(plain)
        if plain:
            for command in (write(0), write(1, metadata=b"m" * 8)):
                transport.submit([command])
                transport.reap(1)
            assert [call.request for call in linux.calls] == [plain, with_metadata]


@pytest.mark.parametrize(
    ("attribute", "value", "words"),
    [
        ("setup_error", errno.EPERM, "io_uring: Operation not permitted"),
        ("setup_error", errno.ENOSYS, "io_uring: Function not implemented"),
        ("unknown_operation", -errno.EACCES, "does not reach the driver"),
        ("forbidden", {"ng0n1", "ng0n2"}, "no generic node"),
        ("is_x86_64", False, "only on x86-64"),
        ("variable", "1", "NVMECOPY_NO_IO_URING is set"),
    ],
)
def test_where_the_ring_cannot_serve_the_ioctl_does_and_says_why(
    linux, monkeypatch, attribute, value, words
):
    setattr(linux, attribute, value)
    monkeypatch.setenv("NVMECOPY_NO_IO_URING", getattr(linux, "variable", "0"))
    with closing(linux.transport("nvme0")) as transport, transport.claim(writes=[2]):
        assert (transport.traits.can_submit, transport.traits.kernel_interface) == (False, "ioctl")
        assert words in describe_interface(transport.traits)
        assert transport.execute(READ).status.ok


def test_output_that_a_completion_cuts_short_is_finished():
    class Pipe(io.BytesIO):
        def write(self, raw):
            return super().write(raw[:3])

    write_whole(pipe := Pipe(), b"0123456789")
    assert pipe.getvalue() == b"0123456789"
