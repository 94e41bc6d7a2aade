"""Discovery logs as other targets write them."""

import socket
import struct

import pytest

from nvmecopy.protocol.fabrics import commands
from tests.transport.tcp.helpers import Scripted, c2h, response


def entry(nqn, address="192.0.2.7", port="4420", *, trtype=3, subtype=2, treq=0):
    fields = (port.encode().ljust(32), nqn.encode(), address.encode().ljust(256))
    return struct.pack("<BBBB28x32s192x256s256s256x", trtype, 1, subtype, treq, *fields)


def log(*entries, genctr=5, numrec=None):
    return struct.pack("<QQ1008x", genctr, numrec or len(entries)) + b"".join(entries)


def listing(*logs):
    """Each read sees the next of `logs`; the last one stays."""
    left = list(logs)

    def on_admin(peer, cid, pdu):
        if pdu[8] != 0x02:
            return None
        lid, numd, offset = struct.unpack_from("<BxIxxQ", pdu, 48)
        assert lid == 0x70
        page = left.pop(0) if len(left) > 1 else left[0]
        return c2h(cid, 0, page[offset:][: numd * 4 + 4].ljust(numd * 4 + 4)) + response(cid)

    return Scripted(None, on_admin)


def test_every_kind_of_entry_is_listed_as_text(nvmecopy):
    entries = [
        entry("nqn.a"),
        entry("nqn.b", "2001:db8::1", treq=1),
        entry("nqn.c", "0.0.0.0"),
        entry("nqn.d", trtype=1),
        entry(commands.DISCOVERY_NQN, port="8009", subtype=1),
        entry("a;b $(c)\x1b"),
        entry("x\ny\x1b", "$(c)"),
    ]
    with listing(log(*entries)) as target:
        assert nvmecopy("discover", target.url).out.splitlines() == [
            "NVM        tcp://192.0.2.7:4420/nqn.a",
            "NVM        tcp://[2001:db8::1]:4420/nqn.b  (requires TLS)",
            "NVM        tcp://127.0.0.1:4420/nqn.c",
            "NVM        rdma 192.0.2.7 4420 nqn.d",
            "referral   tcp://192.0.2.7:8009",
            "NVM        tcp://192.0.2.7:4420/a%3Bb%20%24%28c%29%1B",
            r"NVM        tcp $(c) 4420 x\ny\x1b",
        ]
        record = nvmecopy("discover -o json", target.url).json["records"][3]
        assert (record["trtype"], record["traddr"], record["url"]) == (1, "192.0.2.7", None)


def test_a_log_that_changes_while_it_is_read_is_read_again(nvmecopy):
    old, new = log(entry("nqn.old")), log(entry("nqn.new"), entry("nqn.too"), genctr=6)
    with listing(old, old, new) as target:
        found = nvmecopy("discover -o json", target.url).json
    assert (found["genctr"], [r["subnqn"] for r in found["records"]]) == (6, ["nqn.new", "nqn.too"])


def test_an_absurd_number_of_records_is_not_believed(nvmecopy):
    with listing(log(numrec=1 << 60)) as target:
        result = nvmecopy("discover", target.url)
    assert (result.code, f"claims {1 << 60} records" in result.err) == (3, True)


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def test_without_a_port_the_io_port_is_tried_second(nvmecopy, monkeypatch, closed_port):
    with listing(log(entry("nqn.a"))) as target:
        monkeypatch.setattr(commands, "DISCOVERY_PORT", closed_port)
        monkeypatch.setattr(commands, "IO_PORT", target.port)
        found = nvmecopy("discover tcp://127.0.0.1 -o json").json
    assert found["device"] == f"tcp://127.0.0.1:{target.port}"


def test_a_closed_port_is_exit_3(nvmecopy, closed_port):
    result = nvmecopy(f"discover tcp://127.0.0.1:{closed_port}")
    assert (result.code, "Connection refused" in result.err) == (3, True)


@pytest.mark.parametrize("device", ["", "sim:", "/dev/nvme0"])
def test_discover_needs_a_tcp_url(nvmecopy, device):
    result = nvmecopy(f"discover {device}")
    assert (result.code, "tcp://HOST" in result.err) == (2, True)
