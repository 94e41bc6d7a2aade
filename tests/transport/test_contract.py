"""What every transport promises. tests/vm/test_pci.py runs it on QEMU's controller too."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.protocol.commands.admin import Identify
from nvmecopy.protocol.commands.copy import Copy, SourceRange, WideSourceRange
from nvmecopy.protocol.commands.io import Flush, Read, Write
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.storage.media import pattern
from nvmecopy.transport.base import Request

DATA = random.Random(1).randbytes(512 << 10)


def test_a_controller_starts_as_a_driver_leaves_it(connect):
    device = connect()
    assert device.nsids == [1, 2, 3, 4, 5, 6, 7]
    if device.transport.traits.kernel_node:
        assert device.max_transfer in (508 << 10, 512 << 10)  # Linux 6.1 maps only 127 pages
    else:
        assert device.max_transfer == 512 << 10
    assert (device.behavior().lbafee, device.behavior().cdfe) == (1, 0)


def test_data_of_every_size_goes_and_comes_back(connect):
    device = connect()
    for count in (1, 16, 17, 256, 257, device.max_transfer // 512):
        data = DATA[-count * 512 :]
        device.require(Write(nsid=1, slba=9000, nlb=count - 1), data)
        assert device.require(Read(nsid=1, slba=9000, nlb=count - 1), read=len(data)).data == data


def test_blocks_come_with_their_metadata(connect):
    device = connect()
    namespace = device.namespace(6)
    assert read_blocks(device, namespace, 5, 3) == pattern(6, namespace.format, 5, 3)


def test_a_descriptor_list_of_10_kib_is_carried(connect):
    device = connect("msrc: 255\n")
    ranges = b"".join(bytes(WideSourceRange(slba=255 - n)) for n in range(256))
    device.require(Copy(nsid=6, sdlba=5000, nr=255, format=1), ranges)
    namespace = device.namespace(6)
    for n in (0, 255):
        assert read_blocks(device, namespace, 5000 + n, 1) == read_blocks(
            device, namespace, 255 - n, 1
        )


def test_an_error_status_is_returned_with_dword_0_and_no_data(connect):
    device = connect()
    device.subsystem.inject(Fault("status", status=0x281, dnr=True, range=2))
    ranges = b"".join(bytes(SourceRange(slba=n)) for n in range(3))
    response = device.send(Copy(nsid=1, sdlba=5000, nr=2), ranges)
    assert (response.status.code, response.status.dnr, response.dw0) == (0x281, True, 2)
    assert Cqe.decode(response.cqe).status == response.status
    refused = device.send(Read(nsid=1, slba=1 << 40), read=512)
    assert (refused.status.code, refused.data) == (0x080, b"")
    assert device.send(Sqe(opcode=0x70, nsid=1)).status.code == 0x001
    device.require(Flush(nsid=1))


def test_a_short_buffer_is_an_error_and_a_long_one_is_padded(connect):
    device = connect()
    if not device.name.startswith(("pci:", "/")):  # PRPs tell the controller no length
        assert device.send(Identify(cns=1), read=512).status.code == 0x00F
        assert device.send(Write(nsid=1, nlb=1), bytes(512)).status.code == 0x00F
    assert device.require(Read(nsid=1), read=1024).data[512:] == bytes(512)


def test_many_threads_each_get_their_own_answers(connect):
    device = connect()

    def round_trip(n):
        count = 1 + n % 3 * 12  # in the capsule, and by R2T
        data = DATA[n : n + count * 512]
        device.require(Write(nsid=2, slba=n * 32, nlb=count - 1), data)
        read = Read(nsid=2, slba=n * 32, nlb=count - 1)
        return device.require(read, read=len(data)).data == data

    assert device.transport.traits.max_depth >= 32
    with ThreadPoolExecutor(32) as pool:
        assert all(pool.map(round_trip, range(96)))


@pytest.mark.parametrize(
    "fault", [Fault("power-loss", command="write"), Fault("delay", command="write", ms=600_000)]
)
def test_a_command_without_completion_counts_as_sent(connect, fault):
    device = connect(timeout=0.5)
    device.subsystem.inject(fault)
    with pytest.raises(TransportError) as caught:
        device.send(Write(nsid=1), bytes(512))
    assert caught.value.sent


def submitting(device):
    if not device.transport.traits.can_submit:
        pytest.skip("this transport has only execute")
    return device.transport


def reap_all(transport, count):
    outcomes = []
    while len(outcomes) < count:
        outcomes += transport.reap(10)
    assert (len(dict(outcomes)), transport.reap(0)) == (count, [])
    return dict(outcomes)


def test_a_batch_is_reaped_once_each_with_execute_in_between(connect):
    device = connect()
    transport = submitting(device)
    depth = transport.traits.max_depth
    data = [DATA[n : n + (1 + n % 3 * 12) * 512] for n in range(depth)]
    places = [{"nsid": 2, "slba": n * 32, "nlb": len(data[n]) // 512 - 1} for n in range(depth)]
    transport.submit([(n, Request(bytes(Write(**places[n])), data=data[n])) for n in range(depth)])
    device.require(Flush(nsid=2))
    assert all(response.status.ok for response in reap_all(transport, depth).values())
    places[5]["slba"] = 1 << 40
    reads = [Request(bytes(Read(**places[n])), read_length=len(data[n])) for n in range(depth)]
    transport.submit(list(enumerate(reads, 1000)))
    outcomes = reap_all(transport, depth)
    assert [outcomes[1000 + n].data for n in range(depth)] == [*data[:5], b"", *data[6:]]
    assert outcomes[1005].status.code == 0x080


def test_more_data_both_ways_than_sockets_hold_does_not_deadlock(connect):
    device = connect()
    transport = submitting(device)
    size = device.max_transfer
    read = Request(bytes(Read(nsid=1, nlb=size // 512 - 1)), read_length=size)
    write = Request(bytes(Write(nsid=2, nlb=size // 512 - 1)), data=DATA[:size])
    transport.submit(list(enumerate([write, read] * 20)))
    assert all(response.status.ok for response in reap_all(transport, 40).values())


def test_reap_reports_lost_commands_as_sent_and_later_ones_as_not(connect):
    device = connect(timeout=0.5)
    transport = submitting(device)
    device.subsystem.inject(Fault("delay", command="write", ms=600_000))
    for sent in (True, False):
        transport.submit([(7, Request(bytes(Write(nsid=1)), data=bytes(512)))])
        error = reap_all(transport, 1)[7]
        assert (isinstance(error, TransportError), error.sent) == (True, sent)


def test_after_closing_nothing_is_sent(connect):
    device = connect()
    device.close()
    device.close()
    with pytest.raises(TransportError, match="closed") as caught:
        device.send(Flush(nsid=1))
    assert not caught.value.sent
