"""Connect, properties, events, and what hosts do and do not share."""

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import (
    FormatNvm,
    GetFeatures,
    GetLogPage,
    Identify,
    SetFeatures,
)
from nvmecopy.protocol.commands.io import Flush, Read, Write
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.fabrics.commands import DISCOVERY_NQN, PropertyGet, PropertySet
from nvmecopy.protocol.fabrics.pdu import PduType
from nvmecopy.sim.faults.triggers import Fault
from tests.protocol.helpers import frame, linux_streams
from tests.sim.server.raw_host import RawHost, admin_queue, io_queue
from tests.transport.helpers import serving
from tests.transport.sockets import until

AER = Sqe(opcode=0x0C)


@pytest.fixture
def target():
    with serving() as served:
        yield served


def test_a_recorded_attach_by_linux_is_answered_as_linuxs_target_answered_it():
    sent, answered = (frame(stream) for stream in linux_streams()[:2])
    with serving(nqn="nqn.2026-01.org.example:lab") as served:
        host = RawHost(served, hdgst=True, ddgst=True).greet()
        # Connect, CAP, CC, CAP, CC and CSTS. Only CAP's value is a matter of taste.
        for request, expected in zip(sent[1:7], answered[1:7], strict=True):
            host.socket.sendall(request.raw)
            got = host.take()
            same = slice(8, None) if request.entry[40:45] == b"\1\0\0\0\0" else slice(None)
            assert got.entry[same] == expected.entry[same]


def test_hosts_share_the_media_but_not_host_behavior(target):
    raw = admin_queue(target)
    assert raw.ask(GetFeatures(fid=0x16), length=512).status.ok and raw.data == bytes(512)
    with Device.open(target.url) as one, Device.open(target.url) as other:
        one.set_behavior(one.behavior().replace(cdfe=12))
        assert (one.behavior().cdfe, other.behavior().cdfe) == (12, 0)
        assert one.controller.cntlid != other.controller.cntlid
        one.require(Write(nsid=1), b"a" * 512)
        assert other.require(Read(nsid=1), read=512).data == b"a" * 512


@pytest.mark.parametrize(
    ("fields", "status", "dw0"),
    [
        ({"recfmt": 1}, 0x180, 0),
        ({"sqsize": 0}, 0x182, 44),
        ({"sqsize": 128}, 0x182, 44),
        ({"subnqn": "nqn.other"}, 0x182, 0x1_0100),
        ({"hostnqn": "n" * 224}, 0x182, 0x1_0200),
        ({"cntlid": 5}, 0x182, 0x1_0010),
        ({"qid": 2, "cntlid": 5}, 0x182, 0x1_0010),
        ({"qid": 2, "cntlid": 1, "hostnqn": "nqn.other"}, 0x182, 0x1_0010),
        ({"qid": 2, "cntlid": 1, "hostid": b"\1" * 16}, 0x182, 0x1_0000),
        ({"qid": 1, "cntlid": 1}, 0x182, 42),
        ({"qid": 17, "cntlid": 1}, 0x182, 42),
    ],
)
def test_a_bad_connect_names_its_field(target, fields, status, dw0):
    first = io_queue(target)
    cqe = RawHost(target).greet().connect(**fields)
    assert (cqe.status.code, cqe.dw0) == (status, dw0)
    assert target.notes[-1].startswith("Refused 127.0.0.1 port ")
    assert first.ask(Flush(nsid=1)).status.ok


def test_an_empty_host_nqn_is_admitted_only_where_everyone_is(target):
    admin = admin_queue(target, hostnqn="")
    assert RawHost(target).greet().connect(qid=1, cntlid=admin.cntlid, hostnqn="").status.ok
    with serving(hosts=["nqn.me"]) as choosy:
        assert RawHost(choosy).greet().connect(hostnqn="").status.code == 0x184
        assert choosy.notes[-1].endswith("no --allow-host names the host ''.")


def test_commands_out_of_order_are_sequence_errors(target):
    host = RawHost(target).greet()
    assert host.ask(PropertyGet(ofst=8)).status.code == 0x00C
    cntlid = host.connect().dw0
    assert host.ask(Identify(cns=1), length=4096).status.code == 0x00C
    assert RawHost(target).greet().connect(qid=1, cntlid=cntlid).status.code == 0x00C
    assert host.connect().status.code == 0x181
    for command in (PropertyGet(ofst=0), PropertyGet(ofst=0x24), PropertySet(ofst=0x1C)):
        assert host.ask(command).status.code == 0x002


def test_a_reset_drops_the_io_queues_and_clears_host_behavior(target):
    io = io_queue(target)
    admin = io.admin
    assert admin.ask(SetFeatures(fid=0x16), b"\0\0\1".ljust(512, b"\0")).status.ok
    admin.configure(0)
    assert (io.take(), admin.ask(PropertyGet(ofst=0x1C)).dw0) == (None, 0)
    admin.configure(0x46_0061)
    assert admin.ask(GetFeatures(fid=0x16), length=512).status.ok and admin.data == bytes(512)
    assert RawHost(target).greet().connect(qid=1, cntlid=admin.cntlid).status.ok


def test_what_linux_asks_at_attach(target):
    host = admin_queue(target, kato=5000)
    assert host.ask(SetFeatures(fid=7, cdw11=0x3F_003F)).dw0 == 0xF_000F
    assert host.ask(GetFeatures(fid=0x0F)).dw0 == 5000
    assert host.ask(GetLogPage(lid=5, numd=1023), length=4096).status.ok
    assert [host.data[at] & 1 for at in (0x0C * 4, 0x18 * 4, 1024 + 0x19 * 4)] == [1, 1, 1]
    for cid in range(5):
        host.send(AER, cid=cid)
    refused = host.completion()
    assert (refused.cid, refused.status.code) == (4, 0x105)


def test_a_format_by_one_host_is_announced_once_to_another(target):
    watcher, other = admin_queue(target), admin_queue(target)
    for cid in (10, 11):
        watcher.send(AER, cid=cid)
    assert watcher.ask(SetFeatures(fid=0x0B, cdw11=0x100)).status.ok
    for _ in range(2):
        assert other.ask(FormatNvm(nsid=2)).status.ok
    event = watcher.completion()
    assert (event.cid, event.dw0) == (10, 0x04_0002)
    for expected in (b"\xff" * 4, bytes(4)):
        assert watcher.ask(GetLogPage(lid=4), length=4).cid == 1 and watcher.data == expected
    other.ask(FormatNvm(nsid=2))
    assert watcher.completion().cid == 11


@pytest.mark.parametrize(
    ("fault", "dw0"),
    [
        (Fault("replace-namespace", command="read"), 0x04_0002),
        (Fault("unreadable", lba=9), 0x0E_0502),
    ],
)
def test_what_a_fault_changes_is_announced_to_every_host(target, fault, dw0):
    watcher = admin_queue(target)
    watcher.send(AER, cid=10)
    assert watcher.ask(SetFeatures(fid=0x0B, cdw11=0x2100)).status.ok
    target.fabric.subsystem.inject(fault)
    with Device.open(target.url) as device:
        assert device.controller.oaes == 0x2100
        device.require(Read(nsid=1), read=512)
    event = watcher.completion()
    assert (event.cid, event.dw0) == (10, dw0)


def test_a_power_loss_drops_every_host_and_spares_what_a_shutdown_flushed(target):
    target.fabric.subsystem.inject(Fault("power-loss", command="write", nth=3, lose_cache=True))
    bystander = io_queue(target)
    with Device.open(target.url) as device:
        device.require(Write(nsid=1, slba=0), b"a" * 512)
    with Device.open(target.url) as device, pytest.raises(TransportError):
        for slba in (1, 2):
            device.require(Write(nsid=1, slba=slba), b"b" * 512)
    assert (bystander.take(), bystander.admin.take()) == (None, None)
    with Device.open(target.url) as device:
        data = device.require(Read(nsid=1, nlb=1), read=1024).data
    assert (data[:1], data[512:514]) == (b"a", b"ns")


@pytest.mark.parametrize("fault", [Fault("delay", ms=600_000), Fault("power-loss")])
def test_a_fault_does_not_swallow_the_completions_before_it(target, fault):
    target.fabric.subsystem.inject(fault._replace(command="write", nth=3))
    host = io_queue(target)
    writes = (host.capsule(Write(nsid=1), bytes(512), cid=cid) for cid in range(3))
    host.socket.sendall(b"".join(writes))
    assert [host.completion().cid for _ in range(2)] == [0, 1]


def test_a_host_that_leaves_during_a_delay_takes_no_other_with_it(target):
    target.fabric.subsystem.inject(Fault("delay", command="flush", ms=600_000))
    leaver, bystander = io_queue(target), io_queue(target)
    leaver.send(Flush(nsid=1))
    until(lambda: not target.fabric.subsystem.faults())
    leaver.admin.socket.close()
    assert leaver.take() is None
    until(lambda: "Controller 1 has gone." in target.notes)
    assert bystander.ask(Flush(nsid=1)).status.ok


def test_the_discovery_log_has_the_bytes_of_the_kernels_structure(target):
    host = admin_queue(target, subnqn=DISCOVERY_NQN)
    host.send(GetLogPage(lid=0x70, numd=511), length=2048)
    pdu = host.take()
    assert pdu.type == PduType.C2H_DATA
    assert pdu.data[:18] == bytes.fromhex("0100000000000000 0100000000000000 0000")
    entry = pdu.data[1024:]
    assert entry[:10] == bytes.fromhex("03010200 0100 ffff 2000")
    assert entry[32:64] == str(target.port).encode().ljust(32)
    assert entry[256:512].rstrip(b"\0") == b"nqn.2026-01.org.example:nvmecopy"
    assert entry[512:768] == b"127.0.0.1".ljust(256)


def test_reading_the_version_springs_no_fault_that_waits_for_identify(target):
    host = admin_queue(target)
    target.fabric.subsystem.inject(Fault("status", command="identify", status=6))
    version = host.ask(PropertyGet(ofst=0x08))
    assert (version.status.ok, version.dw0 >> 16) == (True, 2)
    assert host.ask(Identify(cns=1), length=4096).status.code == 6


@pytest.mark.parametrize("mdts", [0, 11])
def test_the_mdts_that_is_served_holds_where_the_simulators_is_larger(tmp_path, mdts):
    profile = tmp_path / "large.yaml"
    profile.write_text(f"mdts: {mdts}\nnamespaces: [{{nsid: 1, size: 99999, block: 4096}}]\n")
    with serving(profile) as served:
        host = io_queue(served)
        for command, code in (
            (Read(nsid=1, nlb=1024), 0x002),
            (Write(nsid=1, nlb=1024), 0x002),
            (Write(nsid=1, nlb=1023), 0x00F),  # a legal size, whose data is missing
            (Read(nsid=2, nlb=1024), host.ask(Read(nsid=2)).status.code),
        ):
            assert host.ask(command).status.code == code


def test_a_host_that_reads_nothing_does_not_hold_up_anothers_format(target):
    deaf, other = admin_queue(target), admin_queue(target)
    assert deaf.ask(SetFeatures(fid=0x0B, cdw11=1 << 8)).status.ok
    deaf.send(AER, cid=9)
    for cid in range(2):
        deaf.send(Identify(cns=1), length=8 << 20, cid=cid)
    deaf.socket.recv(1)
    other.socket.settimeout(3)
    assert other.ask(FormatNvm(nsid=2)).status.ok
