"""A PCIe controller in front of the simulator: registers, rings, PRPs and an IOMMU.

It works from the specification's offsets, and shares no code with the driver. Whatever a real
controller would punish is an assertion here.
"""

import struct
from dataclasses import dataclass

from nvmecopy.errors import TransportError
from nvmecopy.host.device import Device
from nvmecopy.transport.base import Options
from nvmecopy.transport.pci.controller import PciTransport
from nvmecopy.transport.pci.memory import DmaRegion
from nvmecopy.transport.simulator import SimulatorTransport

CC, CSTS, AQA, ASQ, ACQ = 0x14, 0x1C, 0x24, 0x28, 0x30
READY, FATAL, SHUTTING_DOWN, SHUT_DOWN = 1, 2, 4, 8


@dataclass
class Ring:
    address: int
    entries: int
    head: int = 0
    tail: int = 0
    phase: int = 1


class FakeFunction:
    def __init__(self, subsystem, *, mqes=2047, dstrd=0, mpsmin=0):
        self.controller = subsystem.local_controller()
        self.cap = mqes | 1 << 16 | dstrd << 32 | 1 << 37 | 1 << 43 | mpsmin << 48 | mpsmin << 52
        self.registers = {0: self.cap & 0xFFFF_FFFF, 4: self.cap >> 32, CC: 0, CSTS: 0}
        self.events = []
        self.sqes = []
        self.regions = []
        self.held = None  # a list collects I/O commands, which `carry_out` then completes
        self.hung = False  # whether it ignores CC
        self.gone = False
        self.shuts_down = True
        self._stride, self._page = 4 << dstrd, 4096 << mpsmin
        self._formats = Device(SimulatorTransport(self.controller))
        self._sqs, self._cqs, self._dma = {}, {}, False

    def open(self, timeout=None):
        return PciTransport("pci:0000:01:00.0", self, Options(timeout))

    def read(self, offset):
        assert "close" not in self.events
        return 0xFFFF_FFFF if self.gone else self.registers[offset]

    def write(self, offset, value):
        assert "close" not in self.events
        if self.gone:
            return
        if offset >= 0x1000:
            index, rest = divmod(offset - 0x1000, self._stride)
            assert not rest and self.registers[CC] & 1
            if index % 2:
                self._cqs[index // 2].head = value
            else:
                self._fetch(index // 2, value)
            return
        before, self.registers[offset] = self.registers.get(offset), value
        if offset == CC and not self.hung:
            self._configure(before, value)

    def allocate(self, size, page_size):
        assert page_size == self._page
        address = (1 << 32) + (len(self.regions) << 24)
        self.regions.append(DmaRegion(memoryview(bytearray(size + -size % page_size)), address))
        return self.regions[-1]

    def allow_dma(self, allowed):
        self._dma = allowed
        self.events.append("dma on" if allowed else "dma off")

    def close(self):
        self.events.append("close")

    def post(self, qid, cid, result=bytes(8), status=0):
        cq = self._cqs[qid]
        assert (cq.tail + 1) % cq.entries != cq.head, "the completion queue is full"
        rest = struct.pack("<4H", self._sqs[qid].head, qid, cid, status << 1 | cq.phase)
        self._memory(cq.address + 16 * cq.tail, 16)[:] = result + rest
        cq.tail = (cq.tail + 1) % cq.entries
        cq.phase ^= not cq.tail

    def carry_out(self, qid, sqe):
        cid, mptr = int.from_bytes(sqe[2:4], "little"), int.from_bytes(sqe[16:24], "little")
        if not qid and sqe[0] in (0, 1, 4, 5):
            self._manage_queue(sqe)
            return self.post(qid, cid)
        length, metadata_length = self._lengths_to_fetch(qid, sqe)
        data = b"".join(self._pages(sqe, length))
        metadata = bytes(self._memory(mptr, metadata_length)) if metadata_length else b""
        try:
            reply = self.controller.execute(
                sqe, admin=not qid, data=data, metadata=metadata, timeout=0
            )
        except TransportError:
            return None  # an injected delay or power loss: there is no completion
        data = reply.data
        for page in self._pages(sqe, len(data)):
            page[:], data = data[: len(page)], data[len(page) :]
        if reply.metadata:
            self._memory(mptr, len(reply.metadata))[:] = reply.metadata
        return self.post(qid, cid, reply.cqe[:8], int.from_bytes(reply.cqe[14:], "little") >> 1)

    def _configure(self, before, cc):
        registers = self.registers
        if cc & 1 and not before & 1:
            assert cc == 0x460061 | self._page.bit_length() - 13 << 7
            sq, cq = (registers[offset] | registers[offset + 4] << 32 for offset in (ASQ, ACQ))
            self._sqs = {0: Ring(sq, (registers[AQA] & 0xFFF) + 1)}
            self._cqs = {0: Ring(cq, (registers[AQA] >> 16) + 1)}
            self.controller.reset()
            registers[CSTS], event = READY, "enable"
        elif cc & 1:
            assert cc >> 14 & 3 == 1
            registers[CSTS] = READY | (SHUT_DOWN if self.shuts_down else SHUTTING_DOWN)
            event = "shut down"
        else:
            registers[CSTS], event = 0, "disable"
        self.events.append(event)

    def _fetch(self, qid, tail):
        sq = self._sqs[qid]
        assert tail < sq.entries and tail != sq.head
        while sq.head != tail:
            sqe = bytes(self._memory(sq.address + 64 * sq.head, 64))
            sq.head = (sq.head + 1) % sq.entries
            self.sqes.append(sqe)
            if qid and self.held is not None:
                self.held.append(sqe)
            else:
                self.carry_out(qid, sqe)

    def _manage_queue(self, sqe):
        prp1, qid, size, flags, cqid = struct.unpack_from("<Q8x4H", sqe, 24)
        rings, kind = (self._cqs, "CQ") if sqe[0] & 4 else (self._sqs, "SQ")
        if sqe[0] & 1:
            assert 0 < size <= self.cap & 0xFFFF and flags == 1 and not prp1 % self._page
            assert kind == "CQ" or (cqid == qid and qid in self._cqs)
            rings[qid] = Ring(prp1, size + 1)
        else:
            assert kind == "SQ" or qid not in self._sqs
            del rings[qid]
        self.events.append(f"{'create' if sqe[0] & 1 else 'delete'} {kind}")

    def _lengths_to_fetch(self, qid, sqe):
        """PRPs carry no length, so a controller works it out from the command."""
        opcode, nsid, cdw10, cdw12 = struct.unpack_from("<B3xI32xI4xI", sqe)
        if not qid:
            return 512 if (opcode, cdw10 & 0xFF) == (0x09, 0x16) else 0, 0
        if opcode == 0x19:
            return ((cdw12 & 0xFF) + 1) * (40 if cdw12 & 0x100 else 32), 0
        if opcode == 0x09:
            return ((cdw10 & 0xFF) + 1) * 16, 0
        if opcode not in (0x01, 0x05):
            return 0, 0
        format, count = self._formats.namespace(nsid).format, (cdw12 & 0xFFFF) + 1
        data = count * format.data_size
        metadata = count * format.metadata_transferred(bool(cdw12 >> 29 & 1))
        return (data + metadata, 0) if format.extended else (data, metadata)

    def _pages(self, sqe, length):
        prp1, prp2 = struct.unpack_from("<2Q", sqe, 24)
        count = -(-length // self._page)
        addresses = [prp1, prp2][:count]
        if count > 2:
            assert prp2 % self._page + 8 * (count - 1) <= self._page, "the list needs a chain"
            addresses[1:] = struct.unpack(f"<{count - 1}Q", self._memory(prp2, 8 * (count - 1)))
        assert not any(address % self._page for address in addresses)
        sizes = (min(self._page, length - start) for start in range(0, length, self._page))
        return [self._memory(address, size) for address, size in zip(addresses, sizes, strict=True)]

    def _memory(self, address, size):
        assert self._dma and address >> 32, "an IOMMU fault"
        memory, base = self.regions[(address - (1 << 32)) >> 24]
        assert address - base + size <= len(memory), "an IOMMU fault"
        return memory[address - base :][:size]
