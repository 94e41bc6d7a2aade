"""The host against targets that are unusual, broken or gone."""

import select
import signal
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import pytest

from nvmecopy.errors import InputError, TransportError
from nvmecopy.transport.base import Options, Request
from nvmecopy.transport.tcp import controller, open_tcp
from nvmecopy.transport.tcp.stream import Stream
from tests.transport.sockets import until
from tests.transport.tcp.helpers import Scripted, c2h, r2t, read_pdu, response

PAYLOAD = bytes(range(251)) * 41  # no piece equals another
READ = Request(b"\x02" + bytes(63), read_length=512)
WRITE = Request(b"\x01" + bytes(63), data=PAYLOAD[:10240])
FLUSH = Request(bytes(64))


@contextmanager
def connected(on_io=None, timeout=5, **settings):
    with (
        Scripted(on_io, **settings) as target,
        closing(open_tcp(target.url, Options(max(timeout, 10)))) as transport,
    ):
        # Only now, so that a busy machine does not run out of time while it connects.
        transport._timeout = timeout
        yield target, transport


def test_data_follows_each_r2t_in_aligned_pieces_no_larger_than_maxh2cdata():
    pieces = []

    def take(peer, cid, pdu):
        assert pdu[32:48] == struct.pack("<QI3xB", 0, 10240, 0x5A) and len(pdu) == 72
        for offset, length, count, ttag in ((0, 1000, 1, 5), (1000, 9240, 3, 6)):
            peer.sendall(r2t(cid, offset, length, ttag))
            pieces.extend(read_pdu(peer) for _ in range(count))
        return response(cid, dw0=7, dw1=9)

    with connected(take, cpda=31) as (_, transport):
        assert transport.execute(WRITE)[1:3] == (7, 9)
    assert [(p[1], p[3], *struct.unpack_from("<HII", p, 10)) for p in pieces] == [
        (4, 128, 5, 0, 1000),
        (0, 128, 6, 1000, 4096),
        (0, 128, 6, 5096, 4096),
        (4, 128, 6, 9192, 1048),
    ]
    assert b"".join(piece[128:] for piece in pieces) == WRITE.data


def test_data_that_fits_ioccsz_goes_in_the_capsule_and_one_byte_more_does_not():
    with connected(lambda _, cid, pdu: response(cid, 2), ioccsz=6) as (target, transport):
        for size in (32, 33):
            transport.execute(WRITE._replace(data=PAYLOAD[:size]))
        assert [(pdu[47], pdu[72:]) for pdu in target.received[-2:]] == [
            (0x01, PAYLOAD[:32]),
            (0x5A, b""),
        ]


@pytest.mark.parametrize("success_flag", [False, True])
def test_c2h_data_may_come_in_padded_pieces(success_flag):
    def give(peer, cid, pdu):
        first = c2h(cid, 0, PAYLOAD[:100], 0, pad=8)
        last = c2h(cid, 100, PAYLOAD[100:512], 12 if success_flag else 4)
        return first + last + (b"" if success_flag else response(cid))

    with connected(give) as (_, transport):
        for _ in range(2):
            result = transport.execute(READ)
            assert (result.status.ok, result.data) == (True, PAYLOAD[:512])
            assert (result.cqe is None) == success_flag


def test_commands_are_in_flight_together_and_may_complete_in_any_order():
    held = []

    def hold(peer, cid, pdu):
        held.append(response(cid, dw0=pdu[48]))
        return b"".join(reversed(held[-7:])) if len(held) % 7 == 0 else b""

    def send(tag):
        return transport.execute(Request(bytes(40) + bytes([tag]) + bytes(23))).dw0

    # More threads than slots: the eighth must wait, or the answers would never match up.
    with connected(hold, mqes=7) as (target, transport), ThreadPoolExecutor(14) as pool:
        assert transport.traits.max_depth == 7
        assert list(pool.map(send, range(28))) == list(range(28))
        assert {pdu[10] for pdu in target.received[-28:]} == set(range(7))


def test_data_belongs_to_its_own_command_whichever_completion_follows():
    held = []

    def cross(peer, cid, pdu):
        held.append(cid)
        if len(held) < 2:
            return b""
        return c2h(held[0], 0, PAYLOAD[:512]) + response(held[1]) + response(held[0])

    with connected(cross) as (_, transport):
        transport.submit([(1, READ), (2, READ)])
        ended = {}
        while len(ended) < 2:
            ended.update(transport.reap(5))
    assert (ended[1].data, ended[2].data) == (PAYLOAD[:512], b"")


def test_data_before_an_error_status_is_not_returned():
    def fail(peer, cid, pdu):
        return c2h(cid, 0, PAYLOAD[:512]) + response(cid, 0x281)

    with connected(fail) as (_, transport):
        result = transport.execute(READ)
    assert (result.status.code, result.data) == (0x281, b"")


def die(peer, cid, pdu):
    peer.sendall(c2h(cid, 0, bytes(512))[:100])
    peer.shutdown(socket.SHUT_RDWR)


FAULTS = {
    "unknown type 0Bh": (READ, lambda cid: b"\x0b" + response(cid)[1:], 1),
    "unexpected CapsuleCmd": (READ, lambda cid: bytes.fromhex("0400480048000000") + bytes(64), 1),
    "command 0063h, which is not in flight": (READ, lambda cid: response(99), 2),
    "C2HData for command 0063h": (READ, lambda cid: c2h(99, 0, b"abcd"), 2),
    "wrong PLEN, 4294967295": (READ, lambda cid: bytes.fromhex("07001818ffffffff"), 1),
    "DATAL, 8": (READ, lambda cid: c2h(cid, 0, b"abcd", length=8), 1),
    "offset 4, where 0 was next": (READ, lambda cid: c2h(cid, 4, b"abcd"), 1),
    "516 bytes, where 512 were left": (READ, lambda cid: c2h(cid, 0, bytes(516)), 4),
    "4 bytes, where 0 were left": (
        READ,
        lambda cid: c2h(cid, 0, b"abcd") + c2h(cid, 4, b"abcd"),
        4,
    ),
    "DATAL, 512": (READ, lambda cid: c2h(cid, 0, bytes(516), length=512), 1),
    "offset 8, where 0 was next": (READ, lambda cid: c2h(cid, 8, bytes(512)), 1),
    "offset 0, where 512 was next": (READ, lambda cid: c2h(cid, 0, bytes(512)) * 2, 1),
    "C2HData with a wrong PLEN, 24": (FLUSH, lambda cid: c2h(cid, 0, b""), 1),
    "success flag": (READ, lambda cid: c2h(cid, 0, b"abcd", 8), 1),
    "flag on C2HData that is not": (READ, lambda cid: c2h(cid, 0, bytes(512), 8), 1),
    "type 0Ch": (READ, lambda cid: c2h(cid, 0, bytes(512)) + b"\x0c" + response(cid)[1:], 1),
    "not the ones agreed": (READ, lambda cid: c2h(cid, 0, bytes(8), 6, length=4), 1),
    "R2T for 512 bytes, where 0": (READ, lambda cid: r2t(cid, 0, 512), 4),
    "C2HData for 4 bytes, where 0": (WRITE, lambda cid: c2h(cid, 0, b"abcd"), 4),
    "R2T for 10244 bytes": (WRITE, lambda cid: r2t(cid, 0, 10244), 4),
    "R2T for 0 bytes": (WRITE, lambda cid: r2t(cid, 0, 0), 4),
    "R2T for offset 512": (WRITE, lambda cid: r2t(cid, 512, 512), 1),
    "data it had not taken": (WRITE, response, 2),
}


@pytest.mark.parametrize("words", FAULTS)
@pytest.mark.parametrize("successes", [0, 1])
def test_a_protocol_error_is_named_to_the_user_and_to_the_target(words, successes):
    request, answer, fes = FAULTS[words]
    with connected(lambda _, cid, pdu: answer(cid) + successes * response(cid)) as (
        target,
        transport,
    ):
        with pytest.raises(TransportError, match=words) as caught:
            transport.execute(request)
        assert caught.value.sent
        until(lambda: target.received[-1][0] == 2)
        assert target.received[-1][8] == fes


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (lambda *_: b"", "no answer in 0.5 s"),
        (lambda _, cid, pdu: c2h(cid, 0, bytes(512))[:-1], "no answer in 0.5 s"),
        (die, "closed the connection"),
        (lambda *_: struct.pack("<BBBBIHI10x", 3, 0, 24, 0, 24, 3, 0), "header digest error"),
    ],
)
def test_a_lost_command_was_sent_and_the_next_is_not(script, words):
    with connected(script, timeout=0.5 if "0.5 s" in words else 5) as (target, transport):
        for sent, request in ((True, READ), (False, FLUSH)):
            with pytest.raises(TransportError, match=words) as caught:
                transport.execute(request)
            assert caught.value.sent == sent
    assert target.cc == 0x46_0001  # no time went on a shutdown that could not be answered


def test_a_target_that_stops_reading_cannot_outlast_the_timeout():
    stop = threading.Event()

    def stall(peer, cid, pdu):
        peer.sendall(r2t(cid, 0, 16 << 20))
        stop.wait()

    with connected(stall, timeout=0.5) as (_, transport):
        with pytest.raises(TransportError, match="no answer"):
            transport.execute(WRITE._replace(data=bytes(16 << 20)))
        stop.set()


@pytest.mark.parametrize("last_word", [b"", response(99)], ids=["timeout", "protocol error"])
def test_data_that_was_given_up_on_does_not_arrive_when_the_target_reads_again(last_word):
    resume, arrived = threading.Event(), []

    def stall(peer, cid, pdu):
        peer.sendall(r2t(cid, 0, 1 << 20))
        time.sleep(0.1)
        peer.sendall(last_word)
        resume.wait()
        size = 0
        with suppress(OSError):
            while chunk := peer.recv(1 << 16):
                size += len(chunk)
        arrived.append(size)

    before = set(threading.enumerate())
    with connected(stall, timeout=0.5) as (_, transport):
        with pytest.raises(TransportError):
            transport.execute(WRITE._replace(data=bytes(1 << 20)))
        until(lambda: not [t for t in set(threading.enumerate()) - before if "tcp-" in t.name])
        resume.set()
        until(lambda: arrived)
    assert arrived[0] < 1 << 20


def test_a_command_that_the_socket_never_took_was_not_sent():
    stop = threading.Event()

    def stall(peer, cid, pdu):
        peer.sendall(r2t(cid, 0, 16 << 20))
        stop.wait()

    with connected(stall, timeout=1) as (_, transport):
        transport.submit([(1, WRITE._replace(data=bytes(16 << 20)))])
        assert transport.reap(0.5) == []
        transport.submit([(2, FLUSH)])
        assert [(n, error.sent) for n, error in transport.reap(10)] == [(1, True), (2, False)]
        stop.set()


def test_time_in_which_the_caller_did_not_reap_is_not_held_against_the_target():
    def take(peer, cid, pdu):
        peer.sendall(r2t(cid, 0, 4096))
        read_pdu(peer)
        return response(cid)

    with connected(take, timeout=0.7) as (_, transport):
        transport.submit([(1, WRITE._replace(data=bytes(4096)))])
        time.sleep(0.8)
        assert transport.reap(10)[0][1].status.ok


def test_a_hang_up_while_idle_leaves_the_next_command_unsent():
    with connected() as (target, transport):
        target.cut()
        time.sleep(0.05)
        transport.submit([(1, FLUSH)])
        assert not transport.reap(10)[0][1].sent


def test_a_batch_with_a_command_that_cannot_be_carried_is_refused_whole():
    with connected(lambda _, cid, pdu: response(cid)) as (_, transport):
        with pytest.raises(InputError):
            transport.submit([(1, FLUSH), (2, Request(bytes(63)))])
        assert transport.reap(0.05) == []


def test_a_keep_alive_that_hangs_does_not_lengthen_a_later_timeout(monkeypatch):
    monkeypatch.setattr(controller, "KATO", 0.06)

    def on_admin(peer, cid, pdu):
        return b"" if pdu[8] in (0x18, 0x00) else None

    with connected(on_admin=on_admin, timeout=0.5) as (target, transport):
        until(lambda: any(pdu[8] == 0x18 for pdu in target.received))
        with pytest.raises(TransportError, match=r"no answer in 0\.5 s"):
            transport.execute(FLUSH._replace(admin=True))


def test_a_system_without_poll_will_do(monkeypatch):
    monkeypatch.delattr(select, "poll")
    with connected(lambda _, cid, pdu: c2h(cid, 0, PAYLOAD[:512], 12)) as (_, transport):
        assert transport.execute(READ).data == PAYLOAD[:512]


@pytest.mark.parametrize("moment", ["flush", "fill"])
def test_ctrl_c_in_the_middle_of_a_pdu_leaves_the_connection_usable(monkeypatch, moment):
    def interrupted(self, original=getattr(Stream, moment)):  # noqa: B008
        monkeypatch.undo()
        result = original(self)
        signal.raise_signal(signal.SIGINT)
        return result

    with connected(lambda _, cid, pdu: c2h(cid, 0, PAYLOAD[:512], 12)) as (_, transport):
        monkeypatch.setattr(Stream, moment, interrupted)
        with pytest.raises(KeyboardInterrupt):
            transport.submit([(1, READ)])
            transport.reap(10)
        assert transport.execute(READ).data == PAYLOAD[:512]


def test_a_timeout_may_be_endless():
    with connected(lambda _, cid, pdu: response(cid), timeout=float("inf")) as (_, transport):
        assert transport.execute(FLUSH).status.ok


@pytest.mark.parametrize("size", [4, 5])
def test_part_of_a_namespace_list_chooses_no_namespace(size):
    def on_admin(peer, cid, pdu):
        if (pdu[8], pdu[48]) == (0x06, 2):
            return c2h(cid, 0, b"\1".ljust(size, b"\0")) + response(cid)
        return None

    with connected(on_admin=on_admin) as (_, transport):
        assert transport.nsid is None


def test_a_repeated_completion_does_not_finish_the_next_command():
    first = []

    def repeat(peer, cid, pdu):
        first.append(cid)
        return response(first[0])

    with connected(repeat, mqes=1) as (_, transport):
        transport.execute(FLUSH)
        with pytest.raises(TransportError, match="not in flight"):
            transport.execute(FLUSH)


def test_a_command_that_waited_for_a_slot_was_not_sent():
    def lose(_):
        with pytest.raises(TransportError) as caught:
            transport.execute(FLUSH)
        return caught.value.sent

    with connected(lambda *_: b"", timeout=0.5, mqes=2) as (_, transport):
        assert sorted(ThreadPoolExecutor(4).map(lose, range(4))) == [False, False, True, True]


@pytest.fixture
def ctrl_c():
    """For a target's thread to call."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    main = threading.main_thread().ident
    yield lambda: time.sleep(0.05) or signal.pthread_kill(main, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_leaves_the_connection_usable_and_the_late_read_harmless(ctrl_c):
    held = []

    def interrupt(peer, cid, pdu):
        if not held:
            held.append(cid)
            return ctrl_c()
        return c2h(held[0], 0, bytes(512), 12) + c2h(cid, 0, PAYLOAD[:512], 12)

    with connected(interrupt) as (_, transport):
        with pytest.raises(KeyboardInterrupt):
            transport.execute(READ)
        assert transport.execute(READ).data == PAYLOAD[:512]


def test_no_command_overtakes_a_write_that_ctrl_c_left_in_flight(ctrl_c):
    events = []

    def finish(peer, cid):
        events.append("completion")
        peer.sendall(response(cid))

    def interrupt(peer, cid, pdu):
        events.append("command")
        if len(events) > 1:
            return response(cid)
        ctrl_c()
        return threading.Timer(0.1, finish, [peer, cid]).start()

    with connected(interrupt, ioccsz=6) as (_, transport):
        with pytest.raises(KeyboardInterrupt):
            transport.execute(WRITE._replace(data=b"old!"))
        assert transport.execute(WRITE._replace(data=b"new!")).status.ok
    assert events == ["command", "completion", "command"]


def test_a_write_that_ctrl_c_left_in_flight_still_times_out(ctrl_c):
    def interrupt(peer, cid, pdu):
        return ctrl_c() if pdu[8] == 1 else response(cid)

    with connected(interrupt, timeout=0.5) as (_, transport):
        with pytest.raises(KeyboardInterrupt):
            transport.execute(WRITE)
        with pytest.raises(TransportError, match="no answer") as caught:
            transport.execute(FLUSH)
        assert not caught.value.sent


def test_closing_shuts_the_controller_down_and_ends_every_thread():
    before = set(threading.enumerate())
    with connected() as (target, transport):
        assert target.cc == 0x46_0001
        transport.close()
        assert target.cc == 0x46_4001
        until(lambda: not [t for t in set(threading.enumerate()) - before if "tcp-" in t.name])


def test_an_idle_connection_sends_keep_alives(monkeypatch):
    monkeypatch.setattr(controller, "KATO", 0.06)
    with connected() as (target, _):
        assert target.received[0][56:60] == (60).to_bytes(4, "little")
        until(lambda: sum(pdu[8] == 0x18 for pdu in target.received) >= 3)


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (WRITE._replace(metadata=bytes(8)), "no metadata buffer"),
        (READ._replace(read_metadata_length=8), "no metadata buffer"),
        (READ._replace(data=b"abcd"), "02h does not send"),
        (WRITE._replace(read_length=4), "01h sends"),
        (READ._replace(read_length=1 << 30), "at most 16 MiB"),
        (Request(bytes(63)), "64 bytes"),
    ],
)
def test_what_the_fabric_cannot_carry_is_refused_unsent(request_, words):
    with connected() as (_, transport), pytest.raises(InputError, match=words):
        transport.execute(request_)


def greeting(pfv=0, cpda=0, dgst=0, maxh2cdata=4096):
    return struct.pack("<BBBBIHBBI112x", 1, 0, 128, 0, 128, pfv, cpda, dgst, maxh2cdata)


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        (bytes.fromhex("15030300020232"), "the target requires TLS"),
        ("hang up", "If it requires TLS, give its key"),
        (b"SSH-2.0-OpenSSH\r\n", "not NVMe/TCP"),
        (b"", "no answer in 0.5 s"),
        (bytes.fromhex("0700181800000001"), "not NVMe/TCP"),  # its 16 MiB are not waited for
        (response(0), "in place of ICResp"),
        (greeting(pfv=1), "PFV 1"),
        (greeting(cpda=32), "CPDA 32"),
        (greeting(maxh2cdata=0), "MAXH2CDATA 0"),
        (greeting(dgst=2), "insists on data digests. Add --data-digest"),
    ],
)
def test_a_port_that_will_not_do_is_explained(sent, words):
    with Scripted(greeting=sent) as target, pytest.raises(TransportError, match=words) as caught:
        open_tcp(target.url, Options(0.5 if "0.5 s" in words else None))
    assert not caught.value.sent


def test_a_digest_is_not_silently_dropped():
    with Scripted() as target, pytest.raises(TransportError, match="declines header digests"):
        open_tcp(target.url, Options(header_digest=True))


@pytest.mark.parametrize(
    ("fctype", "answer", "words"),
    [
        (1, {"dw0": 1 << 17 | 1}, "in-band authentication"),
        (1, {"dw0": 1 << 18 | 1}, "authentication and then TLS"),
        (1, {"status": 0x4191}, "in-band authentication"),
        (4, {"status": 0x4191}, "in-band authentication"),
        (1, {"status": 0x4181}, r"Controller Busy \(181h, DNR\)"),
        (4, {"dw0": 2}, "fatal status"),
        (4, {"dw0": 0}, "did not start: it took more than 0.5 s"),
        (0, {"status": 2}, "Property Set failed with Invalid Field"),
    ],
)
def test_a_controller_that_will_not_start_is_explained(fctype, answer, words):
    def on_admin(peer, cid, pdu):
        return response(cid, **answer) if pdu[12] == fctype else None

    with Scripted(None, on_admin) as target, pytest.raises(TransportError, match=words) as caught:
        open_tcp(target.url, Options(0.5 if "0.5 s" in words else None))
    assert not caught.value.sent


def test_a_wait_that_polled_in_vain_is_followed_by_waits_that_only_sleep():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        stream = Stream(ours)
        assert not stream.wait(0.001)
        polled = stream.polled_seconds
        assert polled > 0
        assert not any(stream.wait(0.001) for _ in range(5))
        theirs.send(b"x")
        assert (stream.wait(1), stream.polled_seconds) == (True, polled)
