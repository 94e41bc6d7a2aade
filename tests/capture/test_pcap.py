"""Packet captures: every link and file format, and all that networks and capturing do to them."""

import random
import subprocess
import tracemalloc

import pytest

from nvmecopy.capture.reader import decode
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.admin import FormatNvm, Identify
from nvmecopy.protocol.commands.copy import Copy, SourceRange, WideSourceRange
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.fabrics.pdu import LAST_PDU, SUCCESS
from tests.capture import wire
from tests.capture.helpers import RANGES, SQE, extents, pick, records, rules
from tests.capture.wire import Conversation, pcap
from tests.helpers import CAPTURES, capture, require_tool

TWO = [(101, 50), (2300, 100)]
MANY = [(1000 + 3 * n, 2) for n in range(256)]


def traffic(**options):
    """A Copy in its capsule, a Write, a Read, and a Copy of 256 ranges that R2T fetches."""
    talk = Conversation(**options).open()
    talk.command(SQE, 1, RANGES)
    talk.command(bytes(Write(nsid=1, slba=8, nlb=7)), 2, random.Random(1).randbytes(4096))
    talk.complete(2)
    talk.complete(1, 0x4183, 1)
    talk.command(bytes(Read(nsid=1, slba=16, nlb=7)), 3, length=4096)
    talk.target(talk.pdus.c2h_data(3, 0, bytes(4096), LAST_PDU | SUCCESS))
    data = b"".join(bytes(SourceRange(slba=slba, nlb=1)) for slba, _ in MANY)
    talk.command(bytes(Copy(nsid=1, sdlba=9000, nr=255)), 1, length=len(data))
    for offset in (0, 4096):
        talk.target(talk.pdus.r2t(1, 7, offset, 4096))
        talk.host(talk.pdus.h2c_data(1, 7, offset, data[offset : offset + 4096], LAST_PDU))
    talk.complete(1)
    return talk.packets


def check(raw, first=1):
    warnings = []
    found = [record.to_json() for record in decode(raw, warn=warnings.append)][first:]
    assert [r["command"]["name"] for r in found] == ["Copy", "Write", "Read", "Copy"]
    assert [r["completion"]["status"] for r in found] == [0x183, 0, 0, 0]
    assert (extents(found[0]), extents(found[3])) == (TWO, MANY)
    assert not warnings and not any(r["findings"] for r in found)
    return found


@pytest.mark.parametrize("link", [wire.ETHERNET, wire.VLAN, wire.COOKED, wire.COOKED_2, wire.RAW])
@pytest.mark.parametrize(("ipv6", "ng"), [(False, False), (True, True)])
def test_links_and_file_formats_on_any_port(link, ipv6, ng):
    found = check(pcap(traffic(ipv6=ipv6, port=50123), link, ng=ng))
    device = "[2001:db8::2]:50123" if ipv6 else "192.0.2.2:50123"
    assert pick(found[0]["source"], "device qid packet time") == (device, 1, 7, 101.5)


@pytest.mark.parametrize("format", ["pcapng", "nsecpcap"])
def test_files_that_wireshark_writes(format, tmp_path):
    path = tmp_path / "out"
    subprocess.run([require_tool("editcap"), "-F", format, CAPTURES / "nvme-tcp.pcap", path])
    assert [(r["command"], round(r["source"]["time"], 4)) for r in records(path)] == [
        (r["command"], round(r["source"]["time"], 4)) for r in records(CAPTURES / "nvme-tcp.pcap")
    ]


def test_sections_of_a_pcapng_have_their_own_links():
    packets = traffic()
    check(pcap(packets[:9], ng=True) + pcap(packets[9:], wire.COOKED, ng=True))


@pytest.mark.parametrize("digests", [0, 1, 2, 3])
@pytest.mark.parametrize("mss", [37, 9000])
def test_digests_and_segment_sizes(digests, mss):
    check(pcap(traffic(digests=digests, mss=mss, seq=2**32 - 3000)))


@pytest.mark.parametrize("seed", range(5))
def test_retransmitted_and_reordered_segments(seed):
    chance, packets = random.Random(seed), traffic(digests=3, mss=100)
    for at in chance.sample(range(2, len(packets) - 1), 40):
        if packets[at][12:16] == packets[at + 1][12:16]:
            packets[at : at + 2] = packets[at + 1], packets[at]
    for _ in range(40):
        at = chance.randrange(len(packets))
        packets.insert(chance.randint(at + 1, len(packets)), packets[at])
    check(pcap(packets))


def test_a_retransmission_that_overlaps_new_bytes():
    small, large = traffic(mss=100), traffic()
    check(pcap(large[:6] + [p for p in small if p[40:43] == b"\x04\x00\x48"][1:2] + large[6:]))


@pytest.mark.parametrize("digests", [0, 3])
def test_a_capture_that_starts_anywhere(digests):
    packets = traffic(digests=digests, mss=500)
    first = next(at for at, packet in enumerate(packets) if SQE[40:] in packet)
    check(pcap(packets[first - 2 :]), first=1)
    for start in range(first + 2, first + 9):
        found = records(pcap(packets[start:]))
        assert [r["command"] for r in found[:2]] == [None, None]
        assert extents(found[-1]) == MANY


def test_a_lost_packet_costs_only_what_it_carried():
    packets, warnings = traffic(digests=3), []
    assert SQE[40:] in packets[6]
    check(pcap(packets[:8] + packets[9:]))  # from the middle of the Write's data
    found = list(decode(pcap(packets[:6] + packets[7:]), warn=warnings.append))
    assert [record.name for record in found] == ["Connect", "Write", None, "Read", "Copy"]
    assert "144 bytes from 192.0.2.1:40000 are not in the capture" in warnings[0]
    last = records(pcap(packets[:-3] + packets[-2:]))[-1]
    assert extents(last) == MANY[: len(extents(last))]
    assert (last["command"]["descriptors"], last["completion"]["status"]) == (None, 0)
    assert "missing from the capture" in last["notes"][0]


def test_a_short_snapshot_length_still_shows_every_command():
    found = records(pcap(traffic(digests=3), snaplen=200))
    assert [r["completion"]["status"] for r in found] == [0, 0x183, 0, 0, 0]
    assert extents(found[1]) == TWO
    assert not any(r["findings"] for r in found)


@pytest.mark.parametrize(("at", "rule"), [(40 + 8 + 41, "header-digest"), (-9, "data-digest")])
def test_wrong_digests(at, rule):
    packets = traffic(digests=3)
    packets[6] = bytearray(packets[6])
    packets[6][at] ^= 1
    assert [rules(r) for r in records(pcap(packets))] == [[], [rule], [], [], []]


def test_identify_data_serves_its_own_controller_until_a_format():
    admin, queue = Conversation(host_port=1).open(0), Conversation(host_port=2).open()
    stranger = Conversation(host_port=3, port=4421).open()
    for cid, (cns, name) in enumerate([(0, "id-ns-4.bin"), (5, "nvm-id-ns-4.bin")]):
        admin.command(bytes(Identify(nsid=4, cns=cns)), cid, length=4096)
        admin.target(admin.pdus.c2h_data(cid, 0, capture(name), LAST_PDU))
        admin.complete(cid)

    def send_copy(talk):
        talk.command(bytes(Copy(nsid=4, format=1, prinfor=1)), 1, bytes(WideSourceRange(slba=9)))
        talk.complete(1)

    for talk in (queue, stranger):
        send_copy(talk)
    packets = admin.packets + queue.packets + stranger.packets
    admin.packets, queue.packets = [], []
    admin.command(bytes(FormatNvm(nsid=4)), 3)
    admin.complete(3)
    send_copy(queue)
    whole = pcap(packets + admin.packets + queue.packets)
    found = records(whole)
    copies = [r for r in found if r["command"]["name"] == "Copy"]
    assert [(r["command"]["ref_tag"], rules(r)) for r in copies] == [
        *[(0, ["type1-ref-tag"]), (None, []), (None, [])]
    ]


def test_ports_that_are_used_again():
    assert len(records(pcap(traffic() + traffic(seq=77)))) == 10
    recorded = capture("nvme-tcp.pcap")
    assert sum(1 for _ in decode(recorded + recorded[24:])) == 2 * 71


def test_other_traffic_is_ignored_and_tls_is_named():
    other = Conversation(port=443, host_port=9)
    other._packet(0, b"", wire.SYN)
    other._seq[0] += 1
    other.host(b"\x16\x03\x01" + bytes(500) + other.pdus.command(SQE))
    check(pcap(other.packets + traffic()))
    with pytest.raises(
        InputError, match=r"no NVMe/TCP command in 1 TCP stream\. Some of it is TLS"
    ):
        records(pcap(other.packets))


@pytest.mark.parametrize("ng", [False, True])
def test_a_file_that_was_cut_gives_what_it_has(ng):
    warnings = []
    found = list(decode(pcap(traffic(), ng=ng)[:-30], warn=warnings.append))
    assert (len(found), found[-1].status) == (5, None)
    assert "cut short" in warnings[0]


def test_memory_does_not_grow_with_commands_that_never_complete(monkeypatch):
    monkeypatch.setattr("nvmecopy.capture.matcher._WINDOW", 16)
    monkeypatch.setattr("nvmecopy.capture.matcher._MAX_OPEN", 32)

    def peak(count):
        talk = Conversation().open()
        talk.host(b"".join(talk.pdus.command(bytes(Read(cid=n, nsid=1))) for n in range(count)))
        raw = pcap(talk.packets)
        tracemalloc.start()
        try:
            assert sum(1 for _ in decode(raw)) == count + 1
            return tracemalloc.get_traced_memory()[1] - len(raw)
        finally:
            tracemalloc.stop()

    peak(10)
    assert peak(2000) < peak(200) + 50_000


def test_a_command_ends_the_unanswered_one_with_its_cid():
    talk = Conversation().open()
    for cid in (1, 2):  # the second time, the headers have been seen before
        talk.command(SQE, cid, RANGES)
        talk.command(bytes(Read(nsid=1)), cid, length=512)
        talk.complete(cid)
    found = decode(pcap(talk.packets))
    assert [record.status for record in found if record.name == "Copy"] == [None, None]


@pytest.mark.parametrize(
    ("at", "value"), [(9, 17), (6, 0x20), (6, 1), (7, 1)], ids=["UDP", "MF", "high", "low"]
)
def test_a_fragment_or_another_protocol_is_ignored_although_its_lengths_were_seen(at, value):
    talk = Conversation().open()
    for cid in 1, 2:
        talk.command(SQE, cid, RANGES)
    packet = talk.packets[-1]
    assert len(records(pcap(talk.packets))) == 3
    talk.packets[-1] = packet[:at] + bytes([value]) + packet[at + 1 :]
    assert len(records(pcap(talk.packets))) == 2


@pytest.mark.parametrize("before_the_wrap", [0, 1, 129, 1300, 3000, 9000])
@pytest.mark.parametrize("mss", [100, 1448, 9000])
def test_pcap_reads_like_pcapng_while_sequence_numbers_wrap(before_the_wrap, mss):
    packets = traffic(seq=2**32 - before_the_wrap, mss=mss)
    assert check(pcap(packets)) == check(pcap(packets, ng=True))


def test_a_completion_without_its_command_is_shown_although_its_header_was_seen():
    talk = Conversation().open()
    talk.complete(9, 0x4183)
    _, alone = records(pcap(talk.packets))
    assert (alone["command"], alone["completion"]["status"]) == (None, 0x183)


def test_a_command_that_came_early_is_read_as_soon_as_the_gap_is_filled():
    talk = Conversation().open()
    for cid in 1, 2:
        talk.command(SQE, cid, RANGES)
    talk.packets[-2:] = talk.packets[:-3:-1]
    talk.complete(1)
    assert [record["source"]["packet"] for record in records(pcap(talk.packets))[1:]] == [8, 8]
