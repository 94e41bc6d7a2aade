"""A target that brings a controller up and then does as a test says.

It packs its own bytes, so that it shares no mistake with the codec or the served simulator.
"""

import socket
import struct

from tests.transport.sockets import Listener

NQN = "nqn.2026-01.org.example:scripted"


def response(cid, status=0, dw0=0, dw1=0):
    return struct.pack("<BBBBIIIHHHH", 5, 0, 24, 0, 24, dw0, dw1, 0, 0, cid, status << 1)


def c2h(cid, offset, data, flags=4, *, length=None, pad=0):
    length = len(data) if length is None else length
    header = struct.pack("<BBBBI", 7, flags, 24, 24 + pad, 24 + pad + len(data))
    return header + struct.pack("<HHII4x", cid, 0, offset, length) + bytes(pad) + data


def r2t(cid, offset, length, ttag=0x77):
    return struct.pack("<BBBBIHHII4x", 9, 0, 24, 0, 24, cid, ttag, offset, length)


def read_pdu(peer):
    header = peer.recv(8, socket.MSG_WAITALL)
    if len(header) < 8:
        raise ConnectionError
    return header + peer.recv(int.from_bytes(header[4:], "little") - 8, socket.MSG_WAITALL)


class Scripted(Listener):
    """`on_io(peer, cid, pdu)` and `on_admin` get each command, and return bytes to send.

    When `on_admin` returns None, the command gets the usual answer.
    """

    def __init__(self, on_io=None, on_admin=None, *, greeting=None, cpda=0, ioccsz=4, mqes=127):
        self.on_io, self.on_admin = on_io, on_admin
        usual = struct.pack("<BBBBIHBBI112x", 1, 0, 128, 0, 128, 0, cpda, 0, 4096)
        self.greeting = usual if greeting is None else greeting
        self.ioccsz, self.mqes = ioccsz, mqes
        self.received = []
        self.cc = 0
        super().__init__()
        self.url = f"tcp://127.0.0.1:{self.port}/{NQN}"

    def handle(self, peer):
        read_pdu(peer)
        if self.greeting == "hang up":
            peer.shutdown(socket.SHUT_RDWR)
        peer.sendall(self.greeting if isinstance(self.greeting, bytes) else b"")
        qid = 0
        while True:
            pdu = read_pdu(peer)
            self.received.append(pdu)
            if pdu[0] != 4:
                continue
            cid = int.from_bytes(pdu[10:12], "little")
            if qid:
                peer.sendall(self.on_io(peer, cid, pdu) or b"")
                continue
            answer = self.on_admin(peer, cid, pdu) if self.on_admin else None
            peer.sendall(self._usual(cid, pdu[8:72]) if answer is None else answer)
            if pdu[8] == 0x7F and pdu[12] == 1:
                qid = pdu[50]

    def _usual(self, cid, sqe):
        if sqe[0] == 0x06:
            page = bytearray(4096)
            if sqe[40] == 1:
                page[1792] = self.ioccsz
            return c2h(cid, 0, page) + response(cid)
        if sqe[0] == 0x7F and sqe[4] == 0:
            self.cc = int.from_bytes(sqe[48:52], "little")
        if sqe[0] == 0x7F and sqe[4] == 4:
            csts = self.cc & 1 | (8 if self.cc >> 14 & 3 else 0)
            return response(cid, dw0=csts if sqe[44] else self.mqes)
        return response(cid)
