"""What SPDK's own host and target printed and sent."""

import pytest

from nvmecopy.capture.reader import decode
from nvmecopy.errors import InputError
from tests.capture.helpers import extents, one, records, rules
from tests.helpers import CAPTURES

SPDK = CAPTURES.parent / "spdk"
FAILURES = [("Copy", 0x183), ("Copy", 0x006), ("Copy", 0x006), ("Read", 0x080), ("Compare", 0x285)]


def outcomes(name):
    return [(r.name, r.status.code) for r in decode(SPDK / name, warn=pytest.fail) if r.failed]


def test_the_hosts_log_and_its_packets_tell_the_same():
    assert outcomes("spdk-26.05-host-errors.log") == FAILURES
    assert outcomes("spdk-host-spdk-target.pcap") == FAILURES
    copies = [r for r in records(SPDK / "spdk-host-spdk-target.pcap") if r["command"]["ranges"]]
    assert extents(copies[2]) == [(100, 4), (104, 4), (108, 8)]
    assert list(map(rules, copies)) == [[], [], ["msrc"], ["out-of-range"], ["out-of-range"]]


def test_logs_against_the_simulator():
    assert outcomes("spdk-26.05-host-errors-vs-sim.log") == [("Copy", 0x080)] * 2 + FAILURES[3:]
    assert outcomes("spdk-26.05-bdevperf-guard-error.log") == [("Write", 0x282)]


def test_a_refused_connect_names_its_parameter():
    assert "Host NQN, at byte 512" in one(SPDK / "spdk-perf-empty-hostnqn.pcap")["notes"][-1]


def test_identify_data():
    assert one(SPDK / "spdk-id-ctrl.bin")["data"]["mn"].strip() == "SPDK bdev Controller"
    for name in ("512", "g16", "g32", "g64"):
        assert one(SPDK / f"spdk-id-ns-{name}.bin")["data_type"] == "id-ns"
    for name, pif in (("g32", 1), ("g64", 2)):
        assert one(SPDK / f"spdk-nvm-id-ns-{name}.bin")["data"]["elbafs"][0]["pif"] == pif
    zeros = SPDK / "spdk-nvm-id-ns-g16.bin"
    with pytest.raises(InputError, match="Name their kind"):
        records(zeros)
    assert one(zeros, kind="nvm-id-ns")["data"]["elbafs"][0]["pif"] == 0
