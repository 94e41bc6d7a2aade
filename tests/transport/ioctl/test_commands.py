"""What the driver is handed, and what becomes of its answers."""

import errno
import mmap
import struct
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.commands.admin import SetFeatures
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Request
from nvmecopy.transport.ioctl.kernel import Kernel

READ, WRITE = bytes(Read(nsid=2)), bytes(Write(nsid=2))


def failure(linux, request, outcome):
    linux.reply = lambda *_: (outcome, 0)
    with pytest.raises(TransportError) as caught:
        linux.transport("ng0n1").execute(request)
    assert len(linux.calls) == 1
    return caught.value


@pytest.mark.skipif(sys.byteorder != "little", reason="the structure is in the host's byte order")
def test_the_structure_is_nvme_passthru_cmd64(linux):
    linux.transport("nvme0", timeout=1.5).execute(Request(bytes(range(64)), admin=True))
    (call,) = linux.calls
    assert call.request == 0xC0504E47
    assert call.raw == bytes.fromhex(
        "00010000 04050607 08090a0b 0c0d0e0f"  # opcode, flags, NSID, CDW2, CDW3
        "0000000000000000 0000000000000000 00000000 00000000"  # no buffers
        "28292a2b 2c2d2e2f 30313233 34353637 38393a3b 3c3d3e3f"  # CDW10 to CDW15
        "dc050000 00000000 0000000000000000"  # timeout, padding, result
    )


@pytest.mark.parametrize(("seconds", "ms"), [(None, 0), (0.0001, 1), (float("inf"), 2**31 - 1)])
def test_a_timeout_never_rounds_to_the_default_or_overflows(linux, seconds, ms):
    linux.transport("ng0n1", timeout=seconds).execute(Request(READ))
    assert struct.unpack_from("=I", linux.calls[0].raw, 64) == (ms,)


def test_data_and_metadata_go_out_in_page_aligned_buffers(linux):
    linux.transport("ng0n1").execute(Request(WRITE, data=b"d" * 70000, metadata=b"m" * 8))
    (call,) = linux.calls
    assert (call.request, call.data, call.metadata) == (0xC0504E48, b"d" * 70000, b"m" * 8)
    assert [at % mmap.PAGESIZE for at in struct.unpack_from("=QQ", call.raw, 16)] == [0, 0]


def test_a_short_read_shows_nothing_of_an_earlier_command(linux):
    def reply(data, metadata):
        data[:2], metadata[:1] = b"ab", b"c"
        return 0, 0

    transport = linux.transport("ng0n1")
    transport.execute(Request(WRITE, data=b"x" * 512, metadata=b"y" * 8))
    linux.reply = reply
    response = transport.execute(Request(READ, read_length=4, read_metadata_length=2))
    assert (response.data, response.metadata) == (b"ab\0\0", b"c\0")
    response = transport.execute(Request(READ, read_length=512, read_metadata_length=8))
    assert (response.data.rstrip(b"\0"), response.metadata.rstrip(b"\0")) == (b"ab", b"c")


def test_an_error_status_comes_back_with_dword_0(linux):
    linux.reply = lambda *_: (0x4080, 5 << 32 | 2)
    response = linux.transport("ng0n1").execute(Request(READ, read_length=512))
    assert response == (Status(0x080, dnr=True), 2, 5, b"", b"", None)


def test_commands_in_flight_together_keep_their_own_buffers(linux):
    everyone = threading.Barrier(8)

    def reply(data, _):
        everyone.wait(10)
        return 0, data.raw[0]

    linux.reply = reply
    transport = linux.transport("nvme0")
    requests = [Request(WRITE, data=bytes([n]) * 512) for n in range(32)]
    with ThreadPoolExecutor(8) as pool:
        assert [r.dw0 for r in pool.map(transport.execute, requests)] == list(range(32))
    assert [name for name, _ in linux.open_nodes()] == ["nvme0", "ng0n1"]


@pytest.mark.parametrize(
    ("code", "sent", "words"),
    [
        (errno.EINTR, True, "--timeout"),
        (errno.EIO, True, "dmesg"),
        (errno.EFAULT, True, "buffers"),
        (errno.EPROTO, True, "Protocol error"),
        (errno.EAGAIN, False, "no path"),
        (errno.EACCES, False, "user namespace"),
        (errno.EINVAL, False, "did not send"),
        (errno.ENODEV, False, "gone"),
        (errno.ENOMEM, False, "less at a time"),
        (errno.ENOTTY, False, "Linux 5.4"),
    ],
)
def test_each_errno_is_explained_and_never_retried(linux, code, sent, words):
    error = failure(linux, Request(READ), -code)
    assert error.sent is sent
    assert words in str(error)


def test_a_status_that_the_kernel_made_up_is_not_a_completion(linux):
    error = failure(linux, Request(READ), 0x370)
    assert error.sent
    assert "lost its path" in str(error)


@pytest.mark.parametrize(
    ("root", "fid", "words"),
    [
        (True, 0x16, ["even for root", "2h and 3h", "--via host", "native NVMe/TCP", "nvmet"]),
        (True, 0x07, ["feature 07h", "native NVMe/TCP"]),
        (False, 0x16, ["Run as root"]),
    ],
)
def test_a_refused_feature_names_the_ways_on(linux, root, fid, words):
    linux.is_root = root
    error = failure(linux, Request(bytes(SetFeatures(fid=fid)), admin=True), -errno.EACCES)
    assert not error.sent
    assert [word for word in words if word not in str(error)] == []


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (Request(bytes(Read(nsid=2, fuse=1))), "FUSE"),
        (Request(READ, read_length=1 << 20), "at most 524288 bytes"),
        (Request(READ, read_length=512, read_metadata_length=8), "separate metadata"),
    ],
)
def test_einval_names_its_likely_cause(linux, request_, words):
    assert words in str(failure(linux, request_, -errno.EINVAL))


@pytest.mark.parametrize(
    "request_",
    [
        Request(WRITE, data=b"x", read_length=1),
        Request(WRITE, metadata=b"x"),
        Request(WRITE[:63]),
        Request(WRITE, admin=True, data=b"x", metadata=b"x"),
    ],
)
def test_buffers_that_the_driver_would_drop_are_refused(linux, request_):
    with pytest.raises(InputError):
        linux.transport("ng0n1").execute(request_)
    assert linux.calls == []


@pytest.mark.parametrize("admin", [False, True])
def test_closing_releases_every_node_and_ends_all_commands(linux, admin):
    transport = linux.transport("nvme0")
    transport.execute(Request(READ))
    transport.close()
    transport.close()
    with pytest.raises(TransportError, match="closed") as caught:
        transport.execute(Request(READ, admin=admin))
    assert (caught.value.sent, linux.open_nodes(), len(linux.calls)) == (False, [], 1)


def test_a_command_that_races_with_closing_cannot_reach_the_next_device(linux, monkeypatch):
    transport, ioctl, opened = linux.transport("ng0n1"), linux.ioctl, []

    def overtaken(*arguments):
        monkeypatch.undo()
        transport.close()
        opened.append(linux.transport("ng0n2"))  # it gets the lowest free descriptor
        return ioctl(*arguments)

    monkeypatch.setattr(linux, "ioctl", overtaken)
    transport.execute(Request(WRITE, data=bytes(512)))
    assert [call.node for call in linux.calls] == ["ng0n1"]
    assert [name for name, _ in linux.open_nodes()] == ["ng0n2"]


def test_the_real_system_call_returns_its_errno(tmp_path):
    with open(tmp_path / "file", "wb") as file:
        assert Kernel().ioctl(file.fileno(), 0x4E40) == -errno.ENOTTY
