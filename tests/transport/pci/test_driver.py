"""The PCIe driver against a model of a controller, with the simulator behind it."""

import random
import signal
from contextlib import ExitStack

import pytest

from nvmecopy.cli.framework.session import Session
from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Identify
from nvmecopy.protocol.commands.io import Flush, Read, Write
from nvmecopy.protocol.entries import Sqe
from nvmecopy.sim.subsystem import open_subsystem
from nvmecopy.transport.base import Request
from nvmecopy.transport.pci import open_pci
from nvmecopy.transport.pci.queue import QueuePair
from tests.transport.pci.fake_function import CSTS, FATAL, FakeFunction

DATA = random.Random(2).randbytes(2 << 20)
START = ["disable", "dma on", "enable", "create CQ", "create SQ"]


@pytest.fixture
def function_of(tmp_path):
    def make(profile="", **capabilities):
        name = tmp_path / "profile.yaml" if profile else ""
        if profile:
            name.write_text(profile)
        return FakeFunction(stack.enter_context(open_subsystem(str(name))), **capabilities)

    with ExitStack() as stack:
        yield make


def write(lba, data):
    return Request(bytes(Write(nsid=1, slba=lba, nlb=len(data) // 512 - 1)), data=data)


def read(lba, length=512):
    return Request(bytes(Read(nsid=1, slba=lba, nlb=length // 512 - 1)), read_length=length)


def test_it_starts_and_shuts_down_in_the_order_of_the_specification(function_of):
    function = function_of()
    function.open().close()
    end = ["delete SQ", "delete CQ", "shut down", "disable", "dma off", "close"]
    assert function.events == START + end


@pytest.mark.parametrize(
    "capabilities", [{}, {"dstrd": 4}, {"mpsmin": 2}, {"mqes": 1}, {"mqes": 4, "mpsmin": 4}]
)
def test_every_prp_form_works_within_the_limits_of_cap(function_of, capabilities):
    transport = function_of("mdts: 0", **capabilities).open()
    assert transport.traits.max_transfer == len(DATA)
    assert transport.traits.max_depth == capabilities.get("mqes", 127)
    page = 4096 << capabilities.get("mpsmin", 0)
    for size in (len(DATA), 512, page, page + 512, 2 * page, 2 * page + 512, 5 * page):
        assert transport.execute(write(0, DATA[-size:])).status.ok
        assert transport.execute(read(0, size)).data == DATA[-size:]


def test_cdfe_is_cleared_even_where_a_reset_keeps_it(function_of, monkeypatch):
    function = function_of()
    monkeypatch.setattr(function.controller, "reset", lambda: None)  # as on QEMU
    first = Device(function.open())
    first.set_behavior(first.behavior().replace(cdfe=4))
    behavior = Device(function.open()).behavior()
    assert (behavior.lbafee, behavior.cdfe) == (1, 0)


def test_mdts_counts_in_the_controllers_pages(function_of):
    assert function_of("mdts: 3", mpsmin=1).open().max_transfer == 64 << 10


def test_the_rings_wrap_around_with_completions_in_any_order(function_of):
    function, dice = function_of(mqes=5), random.Random(3)
    transport, function.held = function.open(), []
    for first in range(0, 200, 5):
        lbas = range(first, first + dice.randint(1, 5))
        for make in (lambda n: write(n, DATA[n : n + 512]), read):
            transport.submit([(n, make(n)) for n in lbas])
            assert transport.reap(0) == []
            dice.shuffle(function.held)
            while function.held:
                function.carry_out(1, function.held.pop())
            outcomes = dict(transport.reap(0))
        assert {n: r.data for n, r in outcomes.items()} == {n: DATA[n : n + 512] for n in lbas}
    assert len(function.regions) < 12  # the buffers are used again


def test_the_admin_ring_wraps_and_the_completion_is_whole(function_of):
    function = function_of()
    transport = function.open()
    for _ in range(70):
        response = transport.execute(Request(bytes(Identify(cns=0xEE)), True, read_length=4096))
    assert response.cqe[8:].hex() == "0c0000004c000580"  # head 12, CID 76, phase 1, DNR and 02h


def test_any_nsid_reaches_the_controller(function_of):
    transport = function_of().open()
    for nsid in (0, 99, 0xFFFF_FFFF):
        assert not transport.execute(Request(bytes(Read(nsid=nsid)), read_length=512)).status.ok


def test_a_read_that_moved_nothing_shows_no_earlier_data(function_of):
    function = function_of()
    transport = function.open()
    transport.execute(write(0, DATA[:4096]))
    function.held = []
    transport.submit([(1, read(0, 4096))])
    function.post(1, int.from_bytes(function.held[0][2:4], "little"))
    assert transport.reap(0)[0][1].data == bytes(4096)


@pytest.mark.parametrize(
    ("harm", "words", "stop"),
    [
        (lambda f: None, "timed out. The controller has been stopped", ["disable", "dma off"]),
        (lambda f: f.registers.update({CSTS: 1 | FATAL}), "fatal status", ["disable", "dma off"]),
        (lambda f: f.registers.update({CSTS: 0}), "no longer ready", ["disable", "dma off"]),
        (lambda f: f.post(1, 777), "777, which was not in flight", ["disable", "dma off"]),
        (lambda f: setattr(f, "gone", True), "does not answer", ["dma off"]),
        (lambda f: setattr(f, "hung", True), "did not confirm its reset", ["dma off"]),
    ],
)
def test_a_failed_controller_is_stopped_before_its_commands_fail(function_of, harm, words, stop):
    function = function_of()
    transport, function.held = (
        function.open(0.05 if "reset" in words or "timed" in words else 60),
        [],
    )
    transport.submit([(1, write(0, DATA[:512])), (2, read(9))])
    harm(function)
    outcomes = dict(transport.reap(30))
    assert function.events == START + stop
    assert [(words in str(outcomes[n]), outcomes[n].sent) for n in (1, 2)] == [(True, True)] * 2
    memory = [bytes(region.memory) for region in function.regions]
    with pytest.raises(TransportError, match="Open the device again") as caught:
        transport.execute(write(0, bytes(512)))
    assert not caught.value.sent
    assert memory == [bytes(region.memory) for region in function.regions]
    transport.close()
    assert function.events == [*START, *stop, "close"]


def test_a_completion_that_came_in_time_is_no_timeout_however_late_it_is_seen(function_of):
    transport = function_of().open(timeout=1e-9)
    assert transport.execute(read(0)).status.ok


def test_a_write_that_ctrl_c_abandoned_cannot_land_on_later_data(function_of, monkeypatch):
    function = function_of()
    transport, function.held = function.open(), []
    monkeypatch.setattr("time.sleep", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        transport.execute(write(0, b"a" * 1024))
    with pytest.raises(KeyboardInterrupt):  # the wait for it can be given up too
        transport.execute(write(0, b"c" * 512))
    (abandoned,), function.held = function.held, None
    monkeypatch.setattr("time.sleep", lambda _: function.carry_out(1, abandoned))
    transport.execute(write(1, b"b" * 512))
    assert transport.execute(read(0, 1024)).data == b"a" * 512 + b"b" * 512
    assert transport.reap(0) == []


def test_ctrl_c_loses_no_completion(function_of, monkeypatch):
    transport, respond = function_of().open(), QueuePair._response

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return respond(*arguments)

    transport.submit([(1, read(0)), (2, read(1))])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(QueuePair, "_response", interrupted)
        transport.reap(0)
    assert [number for number, _ in transport.reap(0)] == [1, 2]


@pytest.mark.parametrize("opcode", [0x01, 0x05, 0x7C])
def test_no_command_leaves_a_buffer_with_the_controller(function_of, opcode):
    function = function_of()
    transport, sent = function.open(), len(function.sqes)
    with pytest.raises(InputError, match="keep using a buffer"):
        transport.execute(Request(bytes(Sqe(opcode=opcode)), True, bytes(8192)))
    assert len(function.sqes) == sent


def test_a_pointer_in_a_command_does_not_reach_the_controller(function_of):
    function = function_of()
    transport, function.held = function.open(), []
    transport.submit([(1, Request(bytes(Sqe(opcode=0x05, dptr=1 << 32))))])
    assert function.held[0][16:40] == bytes(24)


def test_a_controller_that_does_not_start_is_released(function_of):
    function = function_of()
    function.hung = True
    with pytest.raises(TransportError, match=r"did not start: it took more than 0\.5 s") as caught:
        function.open()
    assert (caught.value.sent, function.events[-2:]) == (False, ["dma off", "close"])


@pytest.mark.parametrize(
    "request_", [Request(b"short"), Request(bytes(Flush(psdt=1))), read(0, 4 << 20)]
)
def test_what_cannot_be_sent_is_refused_and_the_rest_of_its_batch_goes(function_of, request_):
    transport = function_of().open()
    with pytest.raises(InputError):
        transport.execute(request_)
    transport.submit([(1, request_), (2, read(0))])
    outcomes = dict(transport.reap(0))
    assert (outcomes[1].sent, outcomes[2].status.ok) == (False, True)


@pytest.mark.parametrize("extended", ["true", "false"])
def test_a_copy_between_namespaces_with_metadata_verifies(function_of, nvmecopy, extended):
    each = f"metadata: 8, pi_type: 1, extended: {extended}"
    profile = f"namespaces: [{{nsid: 1, {each}}}, {{nsid: 2, {each}}}]"
    session = Session()
    with Device(function_of(profile).open()) as session.device:
        for via, slba in (("offload", 9000), ("host", 19000)):
            line = f"copy -n 2 --range 1:0+3000 -d {slba} --via {via} --verify --yes"
            result = nvmecopy(line, session=session)
            assert result.code == 0, result.err
            source, copy = (
                read_blocks(session.device, session.device.namespace(nsid), lba + 2990, 10)
                for nsid, lba in ((1, 0), (2, slba))
            )
            assert source.data == copy.data


def test_a_machine_with_weaker_memory_ordering_is_refused(monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    with pytest.raises(TransportError, match="x86-64"):
        open_pci("pci:nowhere", None)
