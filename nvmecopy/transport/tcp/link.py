"""A TCP connection, as far as the ICReq and ICResp that agree on its terms."""

from __future__ import annotations

import socket
import time
from typing import NamedTuple

from nvmecopy.errors import TransportError
from nvmecopy.protocol.fabrics.pdu import (
    LEAST_MAXH2CDATA,
    MAX_ALIGNMENT,
    Encoder,
    Framer,
    IcReq,
    IcResp,
    Pdu,
    PduError,
    PduType,
    looks_like_tls,
)
from nvmecopy.transport.base import Options
from nvmecopy.transport.tcp.stream import Stream

MAX_DATA = 16 << 20  # in one command
_NUMERIC = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
NO_SECURITY = "nvmecopy cannot do that: attach it with 'nvme connect' and use its /dev/nvme node."


class Refused(TransportError):
    """Nothing listens on the port."""


class Link(NamedTuple):
    """A connection whose terms are agreed."""

    stream: Stream
    peer: str
    framer: Framer
    encoder: Encoder
    maxh2cdata: int


def open_link(name: str, host: str, port: int, options: Options, timeout: float) -> Link:
    try:
        connection = socket.create_connection((host, port), timeout)
        peer = socket.getnameinfo(connection.getpeername(), _NUMERIC)[0]
    except socket.gaierror as error:
        message = f"{name}: cannot find the host {host}: {error.strerror}. Check its name."
        raise TransportError(message, sent=False) from None
    except OSError as error:
        kind = Refused if isinstance(error, ConnectionRefusedError) else TransportError
        raise kind(
            f"{name}: cannot connect to port {port}: {error.strerror or error}. Check the address, "
            "and that the target is running.",
            sent=False,
        ) from None
    try:
        request = IcReq(hdgst=options.header_digest, ddgst=options.data_digest)
        framer = Framer(0)  # or a trickle of data could outlast the timeout
        response = _exchange(connection, framer, request, timeout)
        _check_terms(request, response)
    except TransportError as error:
        connection.close()
        raise TransportError(f"{name}: {error}", sent=False) from None
    except BaseException:
        connection.close()
        raise
    framer.limit, framer.digests = MAX_DATA, response.digests
    encoder = Encoder(response.digests, response.cpda)
    return Link(Stream(connection), peer, framer, encoder, response.maxh2cdata)


def describe_termination(pdu: Pdu) -> str:
    return f"the target ended the connection, reporting: {pdu.header}. Check its log."


def _exchange(connection: socket.socket, framer: Framer, request: IcReq, timeout: float) -> IcResp:
    deadline = time.monotonic() + timeout
    pdu = None
    try:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(bytes(request))
        while pdu is None:
            connection.settimeout(max(deadline - time.monotonic(), 0.001))
            chunk = connection.recv(max(IcResp.SIZE - len(framer.unframed), 1))
            if not chunk:
                raise ConnectionResetError
            framer.feed(chunk)
            if looks_like_tls(framer.unframed):
                raise TransportError(f"the target requires TLS. {NO_SECURITY}")
            pdu = framer.take()
    except PduError as error:
        raise TransportError(f"this is not NVMe/TCP: it sent {error}. Check the port.") from None
    except TimeoutError:
        raise TransportError(
            f"the port is open, but gave no answer in {timeout:g} s. Check that it serves "
            "NVMe/TCP without TLS, or raise --timeout."
        ) from None
    except OSError:
        raise TransportError(
            "the target hung up before it answered. Check that the port serves NVMe/TCP, and "
            f"whether it requires TLS. {NO_SECURITY}"
        ) from None
    if pdu.type == PduType.C2H_TERM_REQ:
        raise TransportError(describe_termination(pdu))
    if pdu.type != PduType.IC_RESP:
        raise TransportError(f"the target sent {pdu.name} in place of ICResp. Check the port.")
    return IcResp.decode(pdu.raw)


def _check_terms(request: IcReq, response: IcResp) -> None:
    for kind, flag, asked, given in (
        ("header", "--hdr-digest", request.hdgst, response.hdgst),
        ("data", "--data-digest", request.ddgst, response.ddgst),
    ):
        if asked and not given:
            raise TransportError(f"the target declines {kind} digests. Leave out {flag}.")
        if given and not asked:
            raise TransportError(f"the target insists on {kind} digests. Add {flag}.")
    for name, legal in (
        ("pfv", response.pfv == 0),
        ("cpda", response.cpda <= MAX_ALIGNMENT),
        ("maxh2cdata", response.maxh2cdata >= LEAST_MAXH2CDATA and not response.maxh2cdata % 4),
    ):
        if not legal:
            raise TransportError(
                f"the target's ICResp has {name.upper()} {getattr(response, name)}, which "
                "NVMe/TCP does not allow. Check the target."
            )
