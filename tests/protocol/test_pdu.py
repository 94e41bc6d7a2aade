"""The PDU codec, against what Linux's host and target said to each other."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import Connect, ConnectData, PropertyGet, PropertySet, Sgl
from nvmecopy.protocol.fabrics.pdu import (
    Encoder,
    Fes,
    IcReq,
    IcResp,
    PduError,
    PduType,
    find_header,
    termination,
)
from nvmecopy.protocol.status import Status
from tests.protocol.helpers import LIMIT, frame, linux_streams

BOTH = 3
CONNECT_RESPONSE = bytes.fromhex("050118001c000000 0100000000000000 0100000000000000 42623332")


@pytest.mark.parametrize("data", [b"", b"abcd"])
@given(sqe=st.binary(min_size=64, max_size=64), cid=st.integers(0, 0xFFFF))
def test_the_quick_capsule_is_the_one_that_the_layouts_make(sqe, cid, data):
    addressed = commands.addressed(sqe, cid, 4, 0x01 if data else 0x5A)
    assert Encoder().capsule(sqe, cid, 4, data) == Encoder().command(addressed, data)


@pytest.mark.parametrize(
    ("code", "dw0", "words"),
    [
        (0, 0x2_0005, "controller 5; the target requires authentication"),
        (0x182, 0x1_0200, "the invalid parameter is Host NQN, at byte 512 of the data"),
        (0x182, 42, "the invalid parameter is Queue Identifier, at byte 42 of the command"),
        (0x182, 0x1_0003, "the invalid parameter is at byte 3 of the data"),
        (0x184, 7, ""),
    ],
)
def test_dword_0_of_a_connect_is_explained(code, dw0, words):
    assert commands.explain_connect(Status(code), dw0) == words


def test_every_pdu_of_linux_is_framed_checked_and_made_again_byte_for_byte():
    encoder, seen = Encoder(BOTH), set()
    for stream in linux_streams():
        pdus = frame(stream, digests=BOTH)
        assert b"".join(pdu.raw for pdu in pdus) == stream
        for pdu in pdus[1:]:
            assert pdu.header_digest_ok and pdu.data_digest_ok
            seen.add(pdu.name)
            if pdu.type == PduType.CAPSULE_CMD:
                assert encoder.command(pdu.entry, pdu.data) == pdu.raw
            elif pdu.type == PduType.CAPSULE_RESP:
                assert encoder.response(pdu.entry) == pdu.raw
            else:
                cid, _, offset, _ = pdu.transfer
                assert encoder.c2h_data(cid, offset, pdu.data, pdu.flags & ~BOTH) == pdu.raw
    assert seen == {"CapsuleCmd", "CapsuleResp", "C2HData"}


def test_connection_set_up_equals_that_of_linux():
    host, target = (frame(stream) for stream in linux_streams()[:2])
    assert bytes(IcReq(hdgst=True, ddgst=True)) == host[0].raw
    assert bytes(IcResp(hdgst=True, ddgst=True, maxh2cdata=4 << 20)) == target[0].raw
    data = ConnectData(
        hostid=bytes.fromhex("11111111222233334444555555555555"),
        cntlid=0xFFFF,
        subnqn="nqn.2026-01.org.example:lab",
        hostnqn="nqn.2026-01.org.example:host",
    )
    connect = commands.addressed(bytes(Connect(sqsize=31, kato=5000)), 0, 1024, 0x01)
    assert Encoder(BOTH).command(connect, bytes(data)) == host[1].raw
    assert target[1].raw == CONNECT_RESPONSE
    assert commands.addressed(bytes(PropertyGet(attrib=1)), 1, 0, 0x5A) == host[2].entry
    enable = PropertySet(
        ofst=0x14, value=commands.Configuration(en=1, css=6, iosqes=6, iocqes=4).bits
    )
    assert commands.addressed(bytes(enable), 0x2000, 0, 0x5A) == host[5].entry
    cap = commands.Capabilities.decode(target[2].entry[:8])
    assert (cap.mqes, cap.to, cap.ncss, cap.iocss, cap.mpsmin) == (1023, 15, True, True, 0)


def test_transfer_pdus_have_the_bytes_of_the_kernels_structures():
    assert Encoder().r2t(0x1122, 0x3344, 0x2000, 0x800) == bytes.fromhex(
        "0900180018000000 22114433 00200000 00080000 00000000"
    )
    assert Encoder(pda=7).h2c_data(0x1122, 0x3344, 8, b"abcd", 4) == bytes.fromhex(
        "0604182024000000 22114433 08000000 04000000 00000000 0000000000000000 61626364"
    )
    error = PduError("", Fes.INVALID_HEADER_FIELD, b"\xaa\xbb", 4)
    assert termination(PduType.C2H_TERM_REQ, error) == bytes.fromhex(
        "030018001a000000 0100 04000000 00000000000000000000 aabb"
    )


def test_bytes_may_arrive_one_at_a_time():
    stream = linux_streams()[0][:3000]
    assert frame(stream, 1, BOTH) == frame(stream)


@pytest.mark.parametrize(
    ("header", "words", "fei"),
    [
        ("0800180018000000", "unknown type 08h", 0),
        ("0500190018000000", "wrong HLEN, 25", 2),
        ("0500180019000000", "wrong PLEN, 25", 4),
        ("0400480000000000", "wrong PLEN, 0", 4),
        ("07001818ffffffff", "wrong PLEN, 4294967295", 4),
        ("0700181818000000", "wrong PLEN, 24", 4),
        ("0701181820000000", "wrong PDO, 24", 3),
        ("070018ff20000000", "wrong PLEN, 32", 4),
        ("0300180099000000", "wrong PLEN, 153", 4),
        ("0700181820000000" + "00" * 8 + "09" + "00" * 11, "DATAL, 9", 16),
    ],
)
def test_a_wrong_length_is_refused_before_any_data_arrives(header, words, fei):
    with pytest.raises(PduError, match=words) as caught:
        frame(bytes.fromhex(header))
    assert (caught.value.fes, caught.value.fei) == (Fes.INVALID_HEADER_FIELD, fei)


def test_digests_are_checked_only_when_asked():
    damaged = CONNECT_RESPONSE[:9] + b"\1" + CONNECT_RESPONSE[10:]
    assert not frame(damaged)[0].header_digest_ok
    with pytest.raises(PduError, match="bad header digest"):
        frame(damaged, digests=BOTH)
    with pytest.raises(PduError, match="not the ones agreed"):
        frame(Encoder().response(bytes(16)), digests=BOTH)
    with pytest.raises(PduError, match="not the ones agreed"):
        frame(CONNECT_RESPONSE, digests=0)


def test_a_stream_joined_in_the_middle_finds_the_next_header():
    stream = linux_streams()[1]
    assert find_header(stream, 1, LIMIT) == 128
    assert find_header(b"\x05\x00\x18" + bytes(40), 0, LIMIT) is None


@given(st.integers(0, 3), st.integers(0, 31), st.binary(min_size=1, max_size=64))
def test_data_survives_every_alignment_and_digest(digests, pda, data):
    (pdu,) = frame(Encoder(digests, pda).command(bytes(64), data), digests=digests)
    assert (pdu.data, pdu.pdo % (4 * pda + 4), pdu.data_digest_ok) == (data, 0, True)


@given(st.data())
def test_no_single_damaged_bit_passes_both_digests(data):
    raw = bytearray(Encoder(BOTH).c2h_data(7, 0, b"payload!", 4) * 2)
    bit = data.draw(st.integers(0, len(raw) * 4 - 1))
    raw[bit // 8] ^= 1 << bit % 8
    try:
        pdus = frame(bytes(raw), digests=BOTH)
    except PduError:
        return
    assert pdus[0].type != PduType.C2H_DATA or not pdus[0].data_digest_ok


@given(st.binary(min_size=64, max_size=64), st.integers(0, 0xFFFF), st.integers(0, 2**32 - 1))
def test_the_fast_addressing_agrees_with_the_layouts(sqe, cid, length):
    made = commands.addressed(sqe, cid, length, 0x5A)
    sgl = Sgl(length=length, identifier=0x5A)
    assert Sqe.decode(made) == Sqe.decode(sqe).replace(cid=cid, psdt=1, dptr=sgl.bits)
    assert commands.addressing(made) == (cid, 0, length, 0x5A)
