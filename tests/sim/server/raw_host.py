"""A host that sends whatever a test tells it to."""

import socket

from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import Connect, ConnectData, PropertySet
from nvmecopy.protocol.fabrics.pdu import Encoder, Framer, IcReq, PduType

HOST = "nqn.2026-01.org.example:raw"


class RawHost:
    """One connection. It lives until the server drops it or closes."""

    def __init__(self, server, **terms):
        self.server = server
        self.socket = socket.create_connection((server.host, server.port), 10)
        self.request = IcReq(**terms)
        self.encoder, self.framer = Encoder(self.request.digests), Framer(1 << 24)

    def __del__(self):
        self.socket.close()

    def greet(self):
        self.socket.sendall(bytes(self.request))
        assert self.take().type == PduType.IC_RESP
        self.framer.digests = self.request.digests
        return self

    def take(self):
        """The next PDU, or None once the server has hung up."""
        while not (pdu := self.framer.take()):
            try:
                chunk = self.socket.recv(1 << 16)
            except ConnectionResetError:
                return None
            if not chunk:
                return None
            self.framer.feed(chunk)
        return pdu

    def capsule(self, command, data=b"", *, length=None, cid=1, sgl=None):
        sgl = (0x01 if data else 0x5A) if sgl is None else sgl
        sqe = commands.addressed(bytes(command), cid, len(data) if length is None else length, sgl)
        return self.encoder.command(sqe, data)

    def send(self, *arguments, **options):
        self.socket.sendall(self.capsule(*arguments, **options))

    def completion(self):
        """Data that comes before it is kept as `data`."""
        while (pdu := self.take()).type == PduType.C2H_DATA:
            self.data = pdu.data
        return Cqe.decode(pdu.entry)

    def ask(self, *arguments, **options):
        self.send(*arguments, **options)
        return self.completion()

    def connect(self, **fields):
        data = {"cntlid": 0xFFFF, "subnqn": self.server.fabric.nqn, "hostnqn": HOST}
        data |= {name: fields.pop(name) for name in ConnectData.FIELDS if name in fields}
        return self.ask(Connect(**{"sqsize": 31} | fields), bytes(ConnectData(**data)))

    def configure(self, cc):
        assert self.ask(PropertySet(ofst=0x14, value=cc)).status.ok


def admin_queue(server, *, terms=None, **fields):
    host = RawHost(server, **terms or {}).greet()
    host.cntlid = host.connect(**fields).dw0
    host.configure(0x46_0061)
    return host


def io_queue(server, *, terms=None, **fields):
    host = RawHost(server, **terms or {}).greet()
    host.admin = admin_queue(server)
    assert host.connect(qid=1, cntlid=host.admin.cntlid, **fields).status.ok
    return host
