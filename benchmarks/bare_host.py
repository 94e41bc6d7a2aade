"""The baseline NVMe/TCP host: bare Python loops that batch their sends, and check only the status.

They use namespace 1 of any target that asks for no digests, and return the seconds that they took.
"""

import socket
import struct
import time
from urllib.parse import urlsplit

from benchmarks.null_target import (
    C2H_DATA,
    CAPSULE,
    CONNECT,
    COPY,
    FABRICS,
    H2C_DATA,
    HEADER,
    IC_REQ,
    LAST_PDU,
    PROPERTY_SET,
    R2T,
    READ,
    RESPONSE,
    SUCCESS,
    TRANSFER_PDU,
    WRITE,
    Receiver,
)

# SGL descriptor types.
IN_CAPSULE = 0x01
BY_TRANSPORT = 0x5A

# The PDU's header; opcode, flags, CID and NSID; the SGL's length and type; CDW10-11 and CDW12.
_CAPSULE = "<BBBBI BBHI16x 8xI3xB QI12x"
COMMAND = struct.Struct(_CAPSULE)
ONE_RANGE_COPY = struct.Struct(_CAPSULE + "8xQH14x")  # then the range's SLBA and NLB
_ENDING = struct.Struct("<20xHH")  # of a response: CID and status


class BareHost:
    def __init__(self, url):
        self._url = urlsplit(url)
        self._queues = []
        cntlid = self._connect(0, 0xFFFF)
        enable = 0x14 << 32, 0x460001  # CC
        self._require(self._capsule(FABRICS, PROPERTY_SET, 0, 0, *enable))
        self._connect(1, cntlid)
        self._io = self._queues[1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for queue in self._queues:
            queue.connection.close()

    def copy(self, count, depth, *, blocks=1, sdlba=1 << 20, stride=1):
        """Send one-range Copies that cover the blocks from LBA 0 on.

        They are consecutive, unless a `stride` that shares no factor with `count` scatters them.
        """
        receive = self._io.receive
        view = self._io.view
        send = self._io.connection.sendall
        free = list(range(depth))
        sent = 0
        started = time.perf_counter()
        while sent < count or len(free) < depth:
            batch = []
            while free and sent < count:
                slba = sent * stride % count * blocks
                sent += 1
                batch.append(
                    ONE_RANGE_COPY.pack(
                        *(CAPSULE, 0, 72, 72, 104, COPY, 0x40, free.pop(), 1, 32, IN_CAPSULE),
                        *(sdlba + slba, 0, slba, blocks - 1),
                    )
                )
            if batch:
                send(b"".join(batch))
            for at in receive():
                cid, status = _ENDING.unpack_from(view, at)
                assert status >> 1 == 0, status
                free.append(cid)
        return time.perf_counter() - started

    def read(self, count, depth, blocks, size, *, sdlba=None, sink=lambda data: None):
        """Send Reads of `blocks` blocks and `size` bytes. With `sdlba`, write each one there."""
        receive = self._io.receive
        view = self._io.view
        send = self._io.connection.sendall
        free = list(range(depth))
        sent = 0
        started = time.perf_counter()
        batch = []
        reading = {}
        data = {}
        while sent < count or len(free) < depth:
            while free and sent < count:
                cid = free.pop()
                reading[cid] = sent * blocks
                sent += 1
                batch.append(self._capsule(READ, 1, cid, size, reading[cid], blocks - 1))
            if batch:
                send(b"".join(batch))
                batch.clear()
            for at in receive():
                kind, flags, _, start, end, cid, tag, _, _ = TRANSFER_PDU.unpack_from(view, at)
                if kind == R2T:
                    header = (H2C_DATA, LAST_PDU, 24, 24, 24 + size, cid, tag, 0, size)
                    batch += TRANSFER_PDU.pack(*header), data[cid]
                elif kind == C2H_DATA:
                    assert end - start == size and not flags & SUCCESS
                    data[cid] = bytes(view[at + start : at + end])
                else:
                    cid, status = _ENDING.unpack_from(view, at)
                    assert status >> 1 == 0, status
                    slba = reading.pop(cid, None)
                    if slba is None or sdlba is None:
                        sink(data[cid])
                        free.append(cid)
                    else:
                        batch.append(self._capsule(WRITE, 1, cid, size, sdlba + slba, blocks - 1))
        return time.perf_counter() - started

    @staticmethod
    def _capsule(opcode, nsid, cid, length, cdw10, cdw12):
        header = (CAPSULE, 0, 72, 0, 72)
        return COMMAND.pack(*header, opcode, 0x40, cid, nsid, length, BY_TRANSPORT, cdw10, cdw12)

    def _connect(self, qid, cntlid):
        connection = socket.create_connection((self._url.hostname, self._url.port))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(HEADER.pack(IC_REQ, 0, 128, 0, 128).ljust(128, b"\0"))
        connection.recv(128, socket.MSG_WAITALL)
        self._queues.append(Receiver(connection))
        names = self._url.path[1:].encode(), b"nqn.2026-01.org.example:bare"
        data = struct.pack("<16sH238x256s256s256x", b"bare", cntlid, *names)
        header = (CAPSULE, 0, 72, 72, 72 + len(data))
        size = 63 if qid else 31
        fields = (FABRICS, 0x40, 0, CONNECT, len(data), IN_CAPSULE, qid << 16 | size << 32, 0)
        return self._require(COMMAND.pack(*header, *fields) + data)

    def _require(self, capsule):
        """Send a command on the newest queue, and return the low half of its Dword 0."""
        connection = self._queues[-1].connection
        connection.sendall(capsule)
        answer = connection.recv(24, socket.MSG_WAITALL)
        assert answer[0] == RESPONSE and _ENDING.unpack(answer)[1] >> 1 == 0, answer.hex()
        return int.from_bytes(answer[8:10], "little")
