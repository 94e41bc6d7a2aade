"""An NVMe/TCP target that stores nothing, so that a benchmark measures the host alone.

Every I/O command succeeds at once, and a Read returns zeros. The simulator answers the admin
commands. `with null_target() as url` runs it in a process of its own, on loopback.
"""

import socket
import struct
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.sim.profiles.model import NamespaceProfile, Profile
from nvmecopy.sim.subsystem import Subsystem

NQN = "nqn.2026-01.org.example:null"
BLOCK = 4096
BLOCKS = 1 << 24  # in its one namespace
TRANSFER = 128 << 10  # MDTS; a Copy takes one range of one block

IC_REQ = 0
IC_RESP = 1
CAPSULE = 4
RESPONSE = 5
H2C_DATA = 6
C2H_DATA = 7
R2T = 9
WRITE = 1
READ = 2
IDENTIFY = 6
SET_FEATURES = 9
EVENT_REQUEST = 0x0C
RESERVATION_REPORT = 0x0E
KEEP_ALIVE = 0x18
COPY = 0x19
FABRICS = 0x7F
PROPERTY_SET = 0
CONNECT = 1
PROPERTY_GET = 4
LAST_PDU = 4  # a flag of a data PDU
SUCCESS = 8  # another
HEADER = struct.Struct("<BBBBI")  # type, flags, HLEN, PDO and PLEN
TRANSFER_PDU = struct.Struct("<BBBBIHHII4x")  # then CID, transfer tag, offset and length
RESPONSE_PDU = struct.Struct("<BBBBIQHHHH")  # then result, SQ head, SQID, CID and status
_COMMAND = struct.Struct("<8xBxH28xI")  # of a capsule: opcode, CID and the length of its data
_ZEROS = bytes(TRANSFER)


@contextmanager
def null_target():
    """Yield the target's tcp:// name."""
    command = [sys.executable, "-m", "benchmarks.null_target"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


class Receiver:
    """Reads whole PDUs from a socket into one buffer."""

    def __init__(self, connection):
        self.connection = connection
        self.view = memoryview(bytearray(8 << 20))
        self._start = self._end = 0

    def receive(self):
        """Wait for data, and return the offset in `view` of each PDU that is now whole."""
        view = self.view
        at = self._start
        end = self._end
        if at == end or end > len(view) // 2:
            view[: end - at] = view[at:end]
            end -= at
            at = 0
        if not (received := self.connection.recv_into(view[end:])):
            raise ConnectionError("the peer closed the connection")
        end = end + received
        offsets = []
        while end - at >= 8 and end - at >= (length := HEADER.unpack_from(view, at)[4]):
            offsets.append(at)
            at += length
        self._start = at
        self._end = end
        return offsets


def response(cid, result=0, status=0):
    return RESPONSE_PDU.pack(RESPONSE, 0, 24, 0, 24, result, 0, 0, cid, status)


def data_header(cid, length):
    return TRANSFER_PDU.pack(C2H_DATA, LAST_PDU, 24, 24, 24 + length, cid, 0, 0, length)


def serve_io(receiver):
    view = receiver.view
    while True:
        answers = []
        for at in receiver.receive():
            opcode, cid, length = _COMMAND.unpack_from(view, at)
            if view[at] == H2C_DATA:
                if view[at + 1] & LAST_PDU:
                    answers.append(response(TRANSFER_PDU.unpack_from(view, at)[5]))
            elif opcode in (READ, RESERVATION_REPORT):
                answers += data_header(cid, length), _ZEROS[:length], response(cid)
            elif length and not view[at + 3]:  # its data is not in the capsule
                answers.append(TRANSFER_PDU.pack(R2T, 0, 24, 0, 24, cid, cid, 0, length))
            else:
                answers.append(response(cid))
        if answers:
            receiver.connection.sendall(b"".join(answers))


def admin_answer(controller, sqe, data, properties):
    cid = int.from_bytes(sqe[2:4], "little")
    offset = sqe[44]
    if sqe[0] == FABRICS:
        if sqe[4] == PROPERTY_SET:  # of CC; CSTS follows it, as ready and as shut down
            properties[0x1C] = sqe[48] & 1 | (8 if sqe[49] >> 6 else 0)
        return response(cid, properties.get(offset, 0) if sqe[4] == PROPERTY_GET else 1)
    if sqe[0] == EVENT_REQUEST:
        return b""  # nothing ever happens here
    if sqe[0] in (KEEP_ALIVE, SET_FEATURES):
        return response(cid)
    reply = controller.execute(sqe, admin=True, data=data)
    data = reply.data[: int.from_bytes(sqe[32:36], "little")]
    if sqe[0] == IDENTIFY and sqe[40] == 1:
        identify = IdentifyController.decode(data)
        data = bytes(identify.replace(ioccsz=(64 + 8192) // 16, iorcsz=1, maxcmd=128, icdoff=0))
    result, status = struct.unpack("<Q6xH", reply.cqe)
    return (data_header(cid, len(data)) + data if data else b"") + response(
        cid, result, status & ~1
    )


def serve(connection, controller):
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    receiver = Receiver(connection)
    properties = {0: 127 | 10 << 24 | 1 << 37, 8: 0x20000}  # CAP and VS
    with connection, suppress(ConnectionError):
        while True:
            for at in receiver.receive():
                pdu = bytes(receiver.view[at : at + HEADER.unpack_from(receiver.view, at)[4]])
                if pdu[0] == IC_REQ:
                    greeting = HEADER.pack(IC_RESP, 0, 128, 0, 128) + struct.pack("<4xI", TRANSFER)
                    connection.sendall(greeting.ljust(128, b"\0"))
                    continue
                sqe = pdu[8:72]
                connection.sendall(admin_answer(controller, sqe, pdu[72:], properties))
                if (sqe[0], sqe[4]) == (FABRICS, CONNECT) and sqe[42]:
                    serve_io(receiver)


def main():
    namespace = NamespaceProfile(1, BLOCKS, BlockFormat(BLOCK), 0)
    profile = Profile(mdts=5, fields={"mssrl": 1, "mcl": 1, "msrc": 0}, namespaces=[namespace])
    controller = Subsystem.throwaway(profile).local_controller()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        print(f"tcp://127.0.0.1:{listener.getsockname()[1]}/{NQN}", flush=True)
        while True:
            connection, _ = listener.accept()
            threading.Thread(target=serve, args=(connection, controller), daemon=True).start()


if __name__ == "__main__":
    main()
