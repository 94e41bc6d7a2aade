"""A TCP connection, as far as the ICReq and ICResp that agree on its terms."""

from __future__ import annotations

import socket
import time
from functools import partial
from typing import NamedTuple

from nvmecopy.errors import TransportError
from nvmecopy.protocol.fabrics.commands import IO_PORT
from nvmecopy.protocol.fabrics.keys import Key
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
from nvmecopy.transport.tcp.address import Address
from nvmecopy.transport.tcp.stream import Stream
from nvmecopy.transport.tcp.tls import TlsHost

MAX_DATA = 16 << 20  # in one command
_NUMERIC = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
_GIVE_TLS_KEY = "give its key with --tls-key @FILE."


class Unreachable(TransportError):
    """No TCP connection came about, so neither names nor keys are to blame."""


class Refused(Unreachable):
    """Nothing listens on the port."""


class Link(NamedTuple):
    """A connection whose terms are agreed."""

    stream: Stream
    framer: Framer
    encoder: Encoder
    maxh2cdata: int


class Dialer:
    """Opens the connections of one controller. With a TLS key, none is ever in clear text."""

    def __init__(self, address: Address, hostnqn: str, options: Options, key: Key | None) -> None:
        self._host = address.host
        self._port = address.port or IO_PORT
        self._request = IcReq(hdgst=options.header_digest, ddgst=options.data_digest)
        self._tls = TlsHost(key, hostnqn, address.nqn) if key else None

    def open(self, name: str, timeout: float) -> Link:
        """Open the next connection. `name` is the device's, for messages."""
        try:
            dial = partial(self._dial, timeout)
            stream = self._tls.connect(dial, timeout) if self._tls else Stream(dial())
            return self._agree(stream, timeout)
        except TransportError as error:
            error.add_context(before=f"{name}:")
            error.sent = False
            raise

    def _dial(self, timeout: float) -> socket.socket:
        try:
            connection = socket.create_connection((self._host, self._port), timeout)
            # A name may have several addresses, but the controller has one.
            self._host = socket.getnameinfo(connection.getpeername(), _NUMERIC)[0]
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except socket.gaierror as error:
            message = f"cannot find the host {self._host}: {error.strerror}. Check its name."
            raise Unreachable(message) from None
        except OSError as error:
            kind = Refused if isinstance(error, ConnectionRefusedError) else Unreachable
            raise kind(
                f"cannot connect to port {self._port}: {error.strerror or error}. Check the "
                "address, and that the target is running."
            ) from None
        return connection

    def _agree(self, stream: Stream, timeout: float) -> Link:
        try:
            framer = Framer(0)  # or a trickle of data could outlast the timeout
            response = _exchange(stream, framer, self._request, timeout, bool(self._tls))
            _check_terms(self._request, response)
        except BaseException:
            stream.close(discard=False)
            raise
        framer.limit = MAX_DATA
        framer.digests = response.digests
        encoder = Encoder(response.digests, response.cpda)
        return Link(stream, framer, encoder, response.maxh2cdata)


def describe_termination(pdu: Pdu) -> str:
    return f"the target ended the connection, reporting: {pdu.header}. Check its log."


def _exchange(stream: Stream, framer: Framer, request: IcReq, timeout: float, tls: bool) -> IcResp:
    """Send ICReq, and return the ICResp."""
    doubt = "" if tls else f" If it requires TLS, {_GIVE_TLS_KEY}"
    try:
        stream.unsent.append(bytes(request))
        pdu = _first_pdu(stream, framer, time.monotonic() + timeout)
    except PduError as error:
        raise TransportError(f"this is not NVMe/TCP: it sent {error}. Check the port.") from None
    except TimeoutError:
        raise TransportError(
            f"the port is open, but gave no answer in {timeout:g} s. Check that it serves "
            f"NVMe/TCP, or raise --timeout.{doubt}"
        ) from None
    except OSError:
        raise TransportError(
            f"the target hung up before it answered. Check that the port serves NVMe/TCP.{doubt}"
        ) from None
    if pdu.type == PduType.C2H_TERM_REQ:
        raise TransportError(describe_termination(pdu))
    if pdu.type != PduType.IC_RESP:
        raise TransportError(f"the target sent {pdu.name} in place of ICResp. Check the port.")
    return IcResp.decode(pdu.raw)


def _first_pdu(stream: Stream, framer: Framer, deadline: float) -> Pdu:
    """Send what is unsent, and wait for one PDU."""
    while True:
        stream.flush()
        seconds = deadline - time.monotonic()
        if seconds <= 0:
            raise TimeoutError
        if stream.wait(seconds) and not stream.fill():
            raise ConnectionResetError
        received = stream.received[stream.start : stream.end]
        if looks_like_tls(received):
            raise TransportError(f"the target requires TLS: {_GIVE_TLS_KEY}")
        if fields := framer.peek(received):
            kind, flags, hlen, pdo, plen = fields
            stream.start += plen
            return Pdu(kind, flags, hlen, pdo, bytes(received[:plen]))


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
