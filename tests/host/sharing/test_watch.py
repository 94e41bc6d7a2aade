"""A job notices when an NSID no longer leads to the namespace that it was planned for."""

import threading

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.host.device import Device
from nvmecopy.host.sharing import watch as watching
from nvmecopy.host.sharing.watch import NamespaceChanged, NamespaceWatch
from nvmecopy.protocol.commands.admin import Cns, FormatNvm
from nvmecopy.protocol.commands.io import Flush
from nvmecopy.protocol.identify.namespace import IdentifyNamespace
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.transport.base import Options
from tests.host.helpers import simulated
from tests.host.sharing.helpers import other_host
from tests.transport.helpers import serving
from tests.transport.sockets import until


def replace_namespace(subsystem, nsid=1):
    subsystem.inject(Fault("replace-namespace", nsid=nsid, command="flush"))


@pytest.mark.parametrize(
    ("named", "change", "words"),
    [
        (True, {"nsze": 0}, "has been removed"),
        (True, {"nsze": 100}, "changed its size"),
        (True, {"nsze": 1 << 40}, None),  # a volume that has grown
        (False, {"nsze": 1 << 40}, "changed its size"),
        (False, {"nguid": b"\1" * 16}, "its NGUID has changed"),
        (True, {"flbas": 1}, "another format"),
        (True, {"dps": 1}, "another format"),
        (True, {"nuse": 5}, None),
    ],
)
def test_what_counts_as_another_namespace(monkeypatch, named, change, words):
    device = simulated()
    real = device.identify
    fields = {} if named else {"nguid": bytes(16), "eui64": bytes(8)}

    def identify(cns, *arguments, **settings):
        raw = real(cns, *arguments, **settings)
        if cns == Cns.NAMESPACE:
            return bytes(IdentifyNamespace.decode(raw).replace(**fields))
        return raw if named or cns != Cns.NAMESPACE_DESCRIPTORS else bytes(4096)

    monkeypatch.setattr(device, "identify", identify)
    watch = NamespaceWatch(device, reads=[1])
    watch.check()
    fields |= change
    if words:
        with pytest.raises(NamespaceChanged, match=words):
            watch.check()
    else:
        watch.check()
        assert not watch.noticed


def test_each_notice_over_tcp_calls_for_a_check_and_only_our_namespace_fails_it(monkeypatch):
    monkeypatch.setattr(watching, "CHECK_SECONDS", 1e9)
    threads = threading.active_count()
    with serving() as target, Device.open(target.url) as device:
        subsystem = target.fabric.subsystem
        watch = NamespaceWatch(device, writes=[1])
        watch.check()
        for nsid in (2, 2, 1):
            assert not watch.due
            replace_namespace(subsystem, nsid)
            device.require(Flush(nsid=1))
            until(lambda: watch.due)
            if nsid == 2:
                watch.check()
        with pytest.raises(NamespaceChanged, match=r"Namespace 1 .* has been replaced"):
            watch.check()
    until(lambda: threading.active_count() <= threads)


def test_the_waiting_request_neither_times_out_nor_hides_a_command_that_does():
    with serving() as target, Device.open(target.url, options=Options(timeout=10)) as device:
        watch = NamespaceWatch(device, writes=[1])
        watch.check()
        admin_queue = device.transport._queues[0]
        admin_queue._clock += 1e6
        watch.check()
        device.transport._timeout = 0.05
        target.fabric.subsystem.inject(Fault("delay", command="identify", ms=60_000))
        with pytest.raises(TransportError, match="no answer"):
            watch.check()


def test_a_format_by_another_host_is_seen_without_a_notice():
    device = simulated()
    watch = NamespaceWatch(device, writes=[1])
    other_host(device.transport.subsystem).require(FormatNvm(nsid=1, lbaf=1))
    with pytest.raises(NamespaceChanged, match="another format"):
        watch.check()


@pytest.mark.parametrize(
    "line",
    [
        "bench --scratch 1:5000+512 --seconds 0.001",
        "soak --scratch 1:5000+4096 --commands 200",
        "conform --scratch 1:5000+4096",
    ],
    ids=lambda line: line.split()[0],
)
def test_a_replaced_namespace_is_not_blamed_on_the_drive(nvmecopy, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(watching, "CHECK_SECONDS", 0)
    (tmp_path / "lab.yaml").write_text("faults: [{kind: replace-namespace, nth: 3}]")
    result = nvmecopy(line, "sim:lab.yaml")
    assert (result.code, "has been replaced" in result.out + result.err) == (3, True), result
