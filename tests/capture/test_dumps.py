"""Plain dumps, in every style, give back their bytes; damaged ones say where."""

import random
import subprocess

import pytest

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.copy import Copy, SourceRange, WideSourceRange
from nvmecopy.protocol.commands.io import Read
from tests.capture.helpers import (
    BYTES,
    CQE,
    DUMPS,
    OFFSETS,
    RANGES,
    SQE,
    extents,
    groups,
    one,
    pick,
    records,
    rows,
)
from tests.helpers import capture, require_tool

TOOLS = [
    *("xxd", "xxd -p", "xxd -i", "xxd -g1", "xxd -g4", "xxd -e", "xxd -u", "xxd -a", "xxd -c 32"),
    *("xxd -g8", "xxd -d", "xxd -c 8 -g1", "hexdump", "hexdump -C", "hexdump -x", "hexdump -Cv"),
    *("od", "od -b", "od -x", "od -tx1", "od -tx4", "od -tx8", "od -Ax -tx1z", "od -Ad -tx4"),
    *("od -An -v -tx1", "od -An -v -tx4", "od -Ax -tx2 -w8"),
]


def dumped(tool, raw):
    name, *flags = tool.split()
    done = subprocess.run([require_tool(name), *flags], input=raw, capture_output=True, check=True)
    return done.stdout.decode()


@pytest.mark.parametrize("tool", TOOLS)
def test_round_trip_through_real_tools(tool):
    record = one(dumped(tool, SQE + RANGES + CQE))
    assert pick(record["command"], "sqe descriptors") == (SQE.hex(), RANGES.hex())
    assert pick(record["completion"], "status cid dw0") == (0x183, 0x204, 1)
    for name in ("id-ctrl.bin", "id-ns-4.bin"):
        assert one(dumped(tool, capture(name)))["data"] == one(capture(name))["data"]


@pytest.mark.parametrize("tool", [t for t in TOOLS if t != "xxd -g8"])
def test_characters_that_look_like_digits_and_short_last_rows(tool):
    chance = random.Random(tool)
    for alphabet in (b"0123456789abcdef  ", b'ab 01|"<>*/.:{}\0\xff', bytes(range(256))):
        raw = bytes(chance.choices(alphabet, k=72))
        order = "little" if tool.endswith("-v -tx4") else None
        found = one(dumped(tool, raw), kind="pi", guard=16, word_order=order)["data"]
        assert found == one(raw.hex(), kind="pi", guard=16)["data"]


@pytest.mark.parametrize("form", DUMPS)
def test_forms(form):
    command = one(DUMPS[form])["command"]
    assert command["sqe"] == SQE.hex()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings_and_line_ends(encoding):
    text = f"Größe\u00a0:\n{OFFSETS}".replace("\n", "\r\n")
    assert one(text.encode(encoding))["command"]["sqe"] == SQE.hex()


def test_an_assumed_order_is_stated_and_can_be_changed():
    record = one(DUMPS["dwords"])
    assert "--word-order big" in record["notes"][0]
    turned = one(DUMPS["dwords"], word_order="big")
    assert turned["command"]["sqe"] == "".join(groups(SQE, 4))
    assert not any("word-order" in note for note in turned["notes"])
    assert not one(DUMPS["gdb"])["notes"]


@pytest.mark.parametrize(
    "text",
    [
        f"{SQE.hex()}\n{RANGES.hex()}\n{CQE.hex()}",
        f"{SQE.hex()} {RANGES.hex()} {CQE.hex()}",
        f"SQE: {SQE.hex(' ')}\nCQE: {CQE.hex(' ')}\nranges: {RANGES.hex(' ')}",
        "\n".join(rows(raw, "{0:04x}: {1}") for raw in (SQE, RANGES, CQE)),
        "".join(rows(raw, "{0:04x}: {1}") for raw in (SQE, RANGES, CQE)),
        f"cmd\n{BYTES}data\n{rows(RANGES, '{1}', 4)}completion\n{rows(CQE, '{1}', 4)}",
    ],
)
def test_a_command_meets_its_descriptors_and_completion(text):
    record = one(text)
    assert extents(record) == [(101, 50), (2300, 100)]
    assert pick(record["completion"], "status range") == (0x183, 1)


def test_completions_find_their_commands_by_identifier():
    other = bytes(Copy.decode(SQE).replace(cid=9, sdlba=5))
    first, second = records(f"{SQE.hex()}\n\n{other.hex()}\n\n{CQE.hex()}")
    assert first["completion"]["cid"] == 0x204
    assert second["completion"] is None


def test_descriptors_alone():
    literal = "0000000000000000 0900000000000000 0300000000000000 "
    for text, tags, format in (
        (literal + "0d0c0b0a22114433", 0x0A0B0C0D, "0h"),
        (literal + "0000000000000a0b 0c0d0e0f22114433", 0x0A0B0C0D0E0F, "1h"),
    ):
        record = one(text)
        (source,) = record["command"]["ranges"]
        assert pick(source, "slba nlb tags elbat elbatm") == (9, 3, tags, 0x1122, 0x3344)
        assert pick(record["command"], "nsid sdlba format") == (None, None, None)
        assert f"format {format}; --format" in record["notes"][0]


@pytest.mark.parametrize(("layout", "count"), [(SourceRange, 5), (WideSourceRange, 4)])
def test_160_bytes_are_five_short_descriptors_or_four_wide(layout, count):
    raw = b"".join(bytes(layout(slba=100 * n + 7, nlb=n)) for n in range(count))
    expected = [(100 * n + 7, n + 1) for n in range(count)]
    assert extents(one(raw)) == extents(one(raw.ljust(4096, b"\0"), kind="ranges")) == expected


ID_NS = capture("id-ns-4.bin")
ERRORS = bytes.fromhex("0200000000000000 0400330002c5ffff b0cb740000000000 01").ljust(128, b"\0")


def nvme_cli_dump(raw, start=0):
    return rows(raw, '{0:04x}: {1} "{2}"', start=start)


@pytest.mark.parametrize("size", [32, 64, 96, 160, 512, 4080])
def test_the_start_of_identify_data_gives_the_fields_that_it_holds(size):
    whole = one(ID_NS)["data"]
    for source, kind in ((ID_NS[:size], None), (nvme_cli_dump(ID_NS[:size]), "id-ns")):
        found = one(source, kind=kind)["data"]
        assert all(value in (None, whole[name]) for name, value in found.items())
        assert (found["nsze"], found["dps"]) == (whole["nsze"], whole["dps"])
        assert (found["mcl"] is None, found["lbafs"] is None) == (size < 80, size < 160)
    assert one(capture("id-ctrl.bin")[: max(size, 96)])["data"]["mn"].startswith("QEMU")


@pytest.mark.parametrize("end", [80, 96])
def test_the_middle_of_a_structure_is_placed_by_its_offsets(end):
    found = one(nvme_cli_dump(ID_NS[64:end], start=64), kind="id-ns")["data"]
    assert pick(found, "nsze mssrl") == (None, one(ID_NS)["data"]["mssrl"])


@pytest.mark.parametrize(
    ("above", "kind"),
    [
        ("$ sudo nvme id-ctrl /dev/nvme0 -b | hexdump -C | head", "id-ctrl"),
        ("# nvme zns id-ns /dev/nvme0n1 -o binary > f\n# xxd f", "zns-id-ns"),
        ("nvme admin-passthru /dev/nvme0 -O 6 -4 1 -l 64 -r", "id-ctrl"),
        ("nvme admin-passthru /dev/nvme0 --opcode=6 --cdw10=5 -n 1 --read", "nvm-id-ns"),
        ("nvme get-feature /dev/nvme0 -f 0x16 -b | xxd", "host-behavior"),
    ],
)
def test_a_command_line_says_what_the_dump_below_it_is(above, kind):
    record = one(f"{above}\n{OFFSETS}")
    assert (record["command"], record["data_type"]) == (None, kind)
    assert one(f"{above}\nSQE:\n{OFFSETS}")["command"]["sqe"] == SQE.hex()


@pytest.mark.parametrize(
    "above",
    [
        "$ nvme smart-log /dev/nvme0 -b | xxd",
        "$ nvme get-log /dev/nvme0 -i 2 -l 64",
        "$ nvme io-passthru /dev/ng0n1 -O 2 -l 64 -r",
        "$ nvme id-ctrl /dev/nvme0 -b | tail -c 64 | xxd",
        "Admin Command Identify is Success and result: 0x00000000",
    ],
)
def test_data_that_a_command_fetched_is_never_taken_for_a_command(above):
    with pytest.raises(InputError, match=r"[Nn]ame (its|their) kind"):
        records(f"{above}\n{OFFSETS}")
    assert one(f"{above}\n{OFFSETS}", kind="sqe")["command"]["sqe"] == SQE.hex()


def test_the_error_log_by_its_look_its_heading_or_its_kind():
    heading = "Device:nvme0 log-id:1 namespace-id:0xffffffff\n"
    for source, kind in (
        (ERRORS, None),
        (heading + nvme_cli_dump(ERRORS[:32]), None),
        (ERRORS[:40].hex(), "error-log"),
    ):
        record = one(source, kind=kind)
        assert pick(record["completion"], "status dnr sqid cid") == (0x281, True, 4, 0x33)
        assert "namespace 1, LBA 7654320" in record["notes"][0]
    assert records(heading + nvme_cli_dump(bytes(128))) == []


def test_a_dump_that_head_has_cut_at_a_star_does_not_make_the_rest_zeros():
    text = dumped("hexdump -C", capture("id-ctrl.bin"))
    found = one(text[: text.index("*\n") + 2], kind="id-ctrl")["data"]
    assert pick(found, "vid oncs") == (0x1B36, None)


@pytest.mark.parametrize("name", ["nvm-id-ns-4.bin", "zns-id-ns-7.bin"])
@pytest.mark.parametrize("size", [64, 256])
def test_the_start_of_data_that_is_mostly_zeros_is_no_flush(name, size):
    with pytest.raises(InputError, match="Name their kind"):
        records(capture(name)[:size])


def test_the_unused_slots_of_a_queue_are_no_commands():
    assert one(bytes(Read(nsid=1, cid=1)) + bytes(128))["command"]["name"] == "Read"


def without_line(text, number):
    lines = text.splitlines(True)
    return "".join(lines[: number - 1] + lines[number:])


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        (SQE[:63].hex(), None, "Line 1: expected 64 bytes for an SQE, found 63"),
        (SQE[:32].hex(), None, "expected 64 bytes for an SQE, found 32"),
        (SQE.hex()[:-1], None, "Line 1: found 127 hexadecimal digits"),
        (without_line(OFFSETS, 4), None, r"Line 3 \(the dump from line 1\): expected 64 .* 48"),
        (without_line(OFFSETS, 2), None, "Line 1: the offsets call for 32 bytes .* found 16"),
        (OFFSETS.replace("11 27 ", "11 "), None, "Line 3: the offsets call for 16 .* found 15"),
        (OFFSETS.replace("11 27", "11 2g"), None, "Line 3: "),
        (BYTES.replace("11 27", "11 2g"), None, "Line 3: '2g' does not fit"),
        (BYTES.replace("f0 a1", "f0 a"), None, "Line 2: 'a' does not fit"),
        (DUMPS["dwords"].replace("00002711", "0002711"), None, "Line 1: '0002711'"),
        (SQE.hex() + RANGES[:50].hex(), None, "expected 64 bytes for 2 descriptors .* found 50"),
        (f"{OFFSETS}\n{RANGES[:50].hex()}", None, "Line 6: expected 64 bytes of descriptors"),
        (CQE[:15].hex(), "cqe", r"expected 16 bytes \(16 for a CQE\), found 15"),
        (SQE.hex() * 65, "id-ns", "expected 4096 bytes for id-ns, found 4160"),
        (RANGES[:33].hex(), "ranges", "expected 64 bytes .* found 33"),
        (BYTES.replace("\n", "\n*\n", 1), None, "Line 2: without offsets"),
        (OFFSETS + "*\nfffffff0: " + "00 " * 16, None, "more than 4 MiB"),
        (bytes(4096), None, "Name their kind"),
        ("Hello, world", None, "nothing to decode"),
        (b"", None, "empty"),
    ],
    ids=range(20),
)
def test_damage_is_named(text, kind, message):
    with pytest.raises(InputError, match=message):
        records(text, kind=kind)
