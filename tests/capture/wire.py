"""Packet captures of made-up NVMe/TCP conversations. dpkt builds the packets and the files."""

import io
import ipaddress
import struct

import dpkt

from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.fabrics.commands import (
    SGL_IN_CAPSULE,
    SGL_TRANSPORT,
    Connect,
    ConnectData,
    addressed,
)
from nvmecopy.protocol.fabrics.pdu import Encoder, IcReq, IcResp
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, LbaFormat

ETHERNET, RAW, COOKED, COOKED_2, VLAN = 1, 101, 113, 276, "vlan"
SYN, ACK = 2, 16
SMALL = IdentifyNamespace(nsze=64, ncap=64, mssrl=6, mcl=10, msrc=2, lbafs=[LbaFormat(ms=8, ds=9)])


class Conversation:
    """One connection. `packets` holds its IP packets, for a test to drop, repeat or reorder."""

    def __init__(self, *, ipv6=False, port=4420, host_port=40000, digests=0, mss=1448, seq=1000):
        names = ("2001:db8::1", "2001:db8::2") if ipv6 else ("192.0.2.1", "192.0.2.2")
        self._addresses = [ipaddress.ip_address(name).packed for name in names]
        self._ports, self._seq, self._mss = (host_port, port), [seq, 5000], mss
        self.pdus = Encoder(digests)
        self.packets = []

    def open(self, qid=1):
        for side, flags in ((0, SYN), (1, SYN | ACK)):
            self._packet(side, b"", flags)
            self._seq[side] += 1
        digests = {"hdgst": bool(self.pdus.digests & 1), "ddgst": bool(self.pdus.digests & 2)}
        self.host(bytes(IcReq(**digests)))
        self.target(bytes(IcResp(**digests)))
        self.command(bytes(Connect(qid=qid)), 0, bytes(ConnectData(cntlid=1, subnqn="nqn.test")))
        self.complete(0, dw0=1)
        return self

    def host(self, data):
        self._send(0, data)

    def target(self, data):
        self._send(1, data)

    def command(self, sqe, cid, data=b"", length=0):
        kind = SGL_IN_CAPSULE if data else SGL_TRANSPORT
        self.host(self.pdus.command(addressed(sqe, cid, len(data) or length, kind), data))

    def complete(self, cid, status=0, dw0=0, sqid=0):
        self.target(self.pdus.response(bytes(Cqe(cid=cid, sf=status, dw0=dw0, sqid=sqid))))

    def _send(self, side, data):
        for at in range(0, len(data), self._mss):
            self._packet(side, data[at : at + self._mss], ACK)

    def _packet(self, side, payload, flags):
        tcp = dpkt.tcp.TCP(
            sport=self._ports[side],
            dport=self._ports[1 - side],
            seq=self._seq[side] % 2**32,
            ack=self._seq[1 - side] % 2**32,
            flags=flags,
            sum=1,  # as with checksum offload, and it saves dpkt computing one
            data=payload,
        )
        ends = {"src": self._addresses[side], "dst": self._addresses[1 - side], "data": tcp}
        wide = len(ends["src"]) == 16
        ip = dpkt.ip6.IP6(nxt=6, plen=len(tcp), **ends) if wide else dpkt.ip.IP(p=6, **ends)
        self.packets.append(bytes(ip))
        self._seq[side] += len(payload)


def frame(packet, link):
    kind = b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"
    headers = {
        ETHERNET: bytes(12) + kind,
        VLAN: bytes(12) + b"\x81\x00\x00\x07" + kind,
        COOKED: struct.pack("!HHH8x", 0, 1, 6) + kind,
        COOKED_2: kind + struct.pack("!2xIHBB8x", 1, 1, 0, 6),
        RAW: b"",
    }
    return (headers[link] + packet).ljust(60 * (link == ETHERNET), b"\xee")


def pcap(packets, link=ETHERNET, *, ng=False, snaplen=None):
    stream = io.BytesIO()
    kind = dpkt.pcapng.Writer if ng else dpkt.pcap.Writer
    writer = kind(stream, snaplen=1 << 18, linktype=ETHERNET if link == VLAN else link)
    for index, packet in enumerate(packets):
        writer.writepkt(frame(packet, link)[:snaplen], 100 + index / 4)
    return stream.getvalue()


def copy(nsid, sdlba, ranges, stray=0, stray_in_range=0):
    sqe = Copy(nsid=nsid, sdlba=sdlba, nr=len(ranges) - 1).bits ^ stray
    data = b"".join(bytes(SourceRange(slba=slba, nlb=nlb)) for slba, nlb in ranges)
    data = int.from_bytes(data, "little") ^ stray_in_range % (1 << 256)
    return bytes(Copy.from_bits(sqe)), data.to_bytes(32 * len(ranges), "little")


def conversation(commands, digests=0):
    talk = Conversation(digests=digests).open()
    for cid, (sqe, data) in enumerate([*(copy(n, 9, [(1, 0)]) for n in range(5)), *commands]):
        talk.command(sqe, cid, data)
        talk.complete(cid, 0x4002 if cid % 11 == 10 else 0)
    return pcap(talk.packets)
