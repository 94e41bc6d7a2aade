"""Command lines over TCP, against the served simulator."""

import socket

import pytest

from nvmecopy.protocol.fabrics.pdu import PduType
from tests.transport.helpers import serving
from tests.transport.sockets import Proxy

DIGESTS = "--hdr-digest --data-digest"
HOST = "nqn.2026-01.org.example:host"
# Three commands, for the destination's blocks 5000-6023, 6024-7047 and 7048-7999.
JOB = "copy -n 1 --range 0+3000 --sdlba 5000 --queue-depth 1"


@pytest.fixture
def target():
    with serving() as served:
        yield served


@pytest.mark.parametrize(
    "line",
    [
        "copy -n 2 --range 1:0+3000 --sdlba 5000 --verify",
        "copy -n 6 --range 0+300 --sdlba 5000 --verify",
        "copy -n 3 --range 0+300 --sdlba 5000 --via host --verify",
        "copy -n 7 --range 4:0+1500 --sdlba 0 --verify",
        "caps",
        "list",
        "id-ctrl",
        "id-ns -n 5",
        "nvm-id-ns -n 5",
        "host-behavior --cdfe 2,3",
        "smart-log",
        "verify -n 6 --count 8 -p 5",
        "write-zeroes -n 1 --count 8",
        "deallocate -n 1 -s 0 --count 8",
        "flush -n 1",
        "format -n 2 --yes",
        "passthru --admin --opcode 6 --cdw10 1 --data-len 4096 --read",
    ],
)
def test_every_device_command_works(nvmecopy, target, line):
    result = nvmecopy(line, target.url)
    assert result.code == 0, result.err


def test_blocks_and_their_pi_read_as_they_do_without_tcp(nvmecopy, target, tmp_path):
    files = {name: [tmp_path / f"{name}.data", tmp_path / f"{name}.meta"] for name in ("a", "b")}
    for device, (data, meta) in zip(("sim:", target.url), files.values(), strict=True):
        assert nvmecopy(f"read {device} -n 6 --count 200 -d {data} -M {meta}").code == 0
    assert [f.read_bytes() for f in files["a"]] == [f.read_bytes() for f in files["b"]]
    place = f"{target.url} -n 6 -s 9000 --count 200 -d {data} -M {meta}"
    assert [nvmecopy(f"{verb} {place}").code for verb in ("compare", "write", "compare")] == [
        1,
        0,
        0,
    ]


def test_bytes_may_arrive_one_at_a_time_at_both_ends(nvmecopy, target):
    data = bytes(range(256)) * 34
    with Proxy(target.url, drip=True) as proxy:
        assert nvmecopy(f"write {proxy.url} -n 1 --count 17 {DIGESTS}", stdin=data).code == 0
    assert nvmecopy(f"read {target.url} -n 1 --count 17").raw == data


def flip(at):
    return lambda raw: raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :]


@pytest.mark.parametrize(
    ("kind", "damage", "flags", "words"),
    [
        (PduType.CAPSULE_RESP, flip(8), DIGESTS, "bad header digest"),
        (PduType.CAPSULE_RESP, flip(4), "", "wrong PLEN"),
        (PduType.CAPSULE_RESP, flip(21), "", "not in flight"),
        (PduType.CAPSULE_RESP, lambda raw: b"\x0f" + raw[1:], "", "unknown type"),
        (PduType.CAPSULE_RESP, lambda raw: b"", "--timeout 1000", "no answer in 1 s"),
        (PduType.CAPSULE_RESP, lambda raw: None, "", "closed the connection"),
        (PduType.CAPSULE_CMD, flip(50), DIGESTS, "reporting: header digest error"),
    ],
)
def test_a_job_that_loses_its_second_command_says_what_may_have_been_written(
    nvmecopy, target, kind, damage, flags, words
):
    copies = []

    def tamper(pdu):
        if pdu.type == PduType.CAPSULE_CMD and pdu.entry[0] == 0x19:
            copies.append(pdu)
        return damage(pdu.raw) if len(copies) == 2 and pdu.type == kind else pdu.raw

    with Proxy(target.url, tamper=tamper) as proxy:
        result = nvmecopy(f"{JOB} {flags}", proxy.url)
    said = " ".join((result.out + result.err).split())
    assert (result.code, words in said) == (3, True), said
    for extent in (
        "Done: LBAs 5000-6023",
        "Uncertain: LBAs 6024-7047",
        "Untouched: LBAs 7048-7999",
    ):
        assert extent in said


def test_damaged_data_is_never_handed_on(nvmecopy, target):
    def tamper(pdu):
        return flip(99)(pdu.raw) if pdu.data.startswith(b"ns0001") else pdu.raw

    with Proxy(target.url, tamper=tamper) as proxy:
        result = nvmecopy(f"read {proxy.url} -n 1 --data-digest")
    assert (result.code, result.raw, "bad data digest" in result.err) == (3, b"", True)


def test_a_url_without_an_nqn_leads_to_the_subsystems(nvmecopy, target):
    portal = f"tcp://127.0.0.1:{target.port}"
    result = nvmecopy("id-ctrl", portal)
    assert (result.code, result.err.splitlines()[-1].strip()) == (2, target.url)
    result = nvmecopy("id-ctrl", f"{portal}/nqn.wrong")
    assert (result.code, f"'nvmecopy discover {portal}'" in result.err) == (3, True)


def test_only_a_lone_namespace_needs_no_number(nvmecopy, target, tmp_path):
    assert "Choose one with -n" in nvmecopy("id-ns", target.url).err
    (tmp_path / "one.yaml").write_text("namespaces: [{nsid: 9, size: 777}]\n")
    with serving(tmp_path / "one.yaml") as lone:
        assert nvmecopy("id-ns -o json", lone.url).json["nsze"] == 777


def test_a_host_that_is_not_allowed_neither_sees_nor_reaches_the_subsystem(nvmecopy):
    with serving(hosts=[HOST]) as target:
        assert nvmecopy("discover --hostnqn nqn.other -o json", target.url).json["records"] == []
        refused = nvmecopy("id-ctrl --hostnqn nqn.other", target.url)
        assert (refused.code, "does not admit the host nqn.other" in refused.err) == (3, True)
        assert target.url in nvmecopy(f"discover --hostnqn {HOST}", target.url).out
        assert nvmecopy(f"id-ctrl --hostnqn {HOST}", target.url).code == 0


def test_ipv6(nvmecopy):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6 loopback")
    with serving(host="::1") as target:
        (record,) = nvmecopy(f"discover tcp://[::1]:{target.port} -o json").json["records"]
        assert (record["adrfam"], record["url"]) == (2, target.url)
        assert nvmecopy(JOB, target.url).code == 0
