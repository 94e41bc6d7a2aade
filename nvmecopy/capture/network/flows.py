"""A packet capture to exchanges: follows each TCP connection, on any port."""

from __future__ import annotations

import socket
from collections.abc import Callable, Iterator

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.network.direction import Direction
from nvmecopy.capture.network.nvme_tcp import Capture, CapturedQueue
from nvmecopy.capture.network.pcap_file import Flow, Segment
from nvmecopy.capture.network.reassembly import Reassembly
from nvmecopy.capture.source.input import PCAPNG, CaptureInput
from nvmecopy.errors import InputError
from nvmecopy.text.wording import plural

_FIN = 1
_SYN = 2
_RST = 4
_ACK = 16
_CONTROL = _FIN | _SYN | _RST
_MAX_FLOWS = 8192
_MAX_HELD = 16 << 20  # bytes, in all the segments that wait for a gap to be filled


class _Flow:
    """One direction of a connection."""

    def __init__(
        self, ends: tuple[str, str], seq: int, opened: bool, connection: CapturedQueue
    ) -> None:
        self.connection = connection
        self.ends = ends
        self.first_seq = seq
        self.stream = Reassembly(seq + opened, Direction(connection, ends, opened=opened))
        self.back: Reassembly | None = None  # the other direction's stream
        self.closed = False


def read_packets(
    source: CaptureInput, matcher: Matcher, warn: Callable[[str], None]
) -> Iterator[Exchange]:
    """Yield the exchanges of every NVMe/TCP connection in a pcap or pcapng file."""
    capture = Capture(source.stream, matcher, warn)
    flows = _Flows(capture)
    count = matcher.count
    is_pcapng = source.start.startswith(PCAPNG)
    for segments in capture.file.pcapng() if is_pcapng else capture.file.pcap():
        yield from flows.read(segments)
        for _ in source.wait() if source.watch else ():
            matcher.tick()
            yield from matcher.ready()
    for flow in flows.by_key.values():
        flow.stream.give_up()
    if matcher.count == count:
        raise _nothing_found(len(flows.by_key), capture)


class _Flows:
    """All the flows of one capture."""

    def __init__(self, capture: Capture) -> None:
        self.by_key: dict[Flow, _Flow] = {}
        self._capture = capture
        self._held = 0  # bytes that wait for a gap to be filled, at most

    def read(self, segments: list[Segment]) -> Iterator[Exchange]:
        """Give each segment to its flow, and yield the exchanges that become ready."""
        capture = self._capture
        for capture.packet, capture.stamp, key, seq, ack, flags, payload, missing in segments:
            flow = self.by_key.get(key)
            if flow is None or flags & _CONTROL:
                if flow is None or (flags & _SYN and (flow.closed or seq != flow.first_seq)):
                    flow = _start_flow(self.by_key, key, seq, flags, capture)
                flow.closed |= bool(flags & (_FIN | _RST))
                seq += bool(flags & _SYN)  # a SYN counts as one byte
            if flags & _ACK and (back := flow.back) is not None:
                back.acknowledged = ack
                if back.held:
                    back.skip_acknowledged()
            if (payload or missing) and not flags & _RST:  # a reset's bytes are not the stream's
                stream = flow.stream
                if seq == stream.next and not (missing or stream.held):
                    stream.next += len(payload)
                    stream.sink.feed(payload)
                else:
                    self._held += stream.add(seq, payload, missing)
                    if self._held > _MAX_HELD:
                        self._held = _relieve(self.by_key)
            if capture.matcher.has_ready:
                yield from capture.matcher.ready()


def _nothing_found(streams: int, capture: Capture) -> InputError:
    message = f"found no NVMe/TCP command in {plural(streams, 'TCP stream')}."
    if capture.saw_tls:
        message += " Some of it is TLS, which nvmecopy cannot read."
    return InputError(f"{message} Check the capture's interface and filter.")


def _start_flow(
    flows: dict[Flow, _Flow], key: Flow, seq: int, flags: int, capture: Capture
) -> _Flow:
    if len(flows) >= _MAX_FLOWS:
        _forget(flows)
    half = (len(key) - 4) // 2
    source = key[:half]
    destination = key[half:-4]
    from_port = key[-4:-2]
    to_port = key[-2:]
    back = destination + source + to_port + from_port
    if old := flows.pop(key, None):
        old.stream.give_up()
    if flags & (_SYN | _ACK) == _SYN and (old := flows.pop(back, None)):
        old.stream.give_up()  # the ports are being used again
    peer = flows.get(back)
    if peer:
        connection = peer.connection
        ends = peer.ends[::-1]
    else:
        connection = CapturedQueue(capture)
        ends = (_endpoint(source, from_port), _endpoint(destination, to_port))
    flow = _Flow(ends, seq, bool(flags & _SYN), connection)
    flows[key] = flow
    if peer:
        flow.back = peer.stream
        peer.back = flow.stream
    return flow


def _forget(flows: dict[Flow, _Flow]) -> None:
    """Drop the older half of the flows, sparing live NVMe/TCP connections while possible."""
    ranked = sorted(flows, key=lambda k: bool(flows[k].connection.target and not flows[k].closed))
    for key in ranked[: len(ranked) // 2]:
        flows.pop(key).stream.give_up()


def _relieve(flows: dict[Flow, _Flow]) -> int:
    """Give up the gaps that hold the most. Returns what is still held."""
    streams = sorted((flow.stream for flow in flows.values()), key=lambda stream: stream.held)
    held = sum(stream.held for stream in streams)
    while held > _MAX_HELD // 2:
        stream = streams.pop()
        held -= stream.held
        stream.give_up()
    return held


def _endpoint(address: bytes, port: bytes) -> str:
    if len(address) == 4:
        return f"{socket.inet_ntoa(address)}:{int.from_bytes(port)}"
    return f"[{socket.inet_ntop(socket.AF_INET6, address)}]:{int.from_bytes(port)}"
