"""flush, format and passthru."""

from contextlib import nullcontext
from pathlib import Path

import pytest

from nvmecopy.protocol.status import Status
from tests.traits import set_traits

FNA = 524


def formats(bench):
    return [request.sqe for request in bench.requests if request.admin and request.sqe[0] == 0x80]


def test_flushing_everything_flushes_each_namespace(bench):
    bench.ok("flush -n 0xffffffff")
    assert [request.sqe[:5].hex() for request in bench.io] == [
        f"00000000{n:02}" for n in range(1, 8)
    ]


def test_format_erases_one_namespace_and_says_what_changed(bench):
    result = bench.ok("format -n 2 -l 2 -i 3 -p 1 -m 1 -s 1")
    assert "from (512, no PI) to (512+16 extended, Type 3, 16b guard, PI first)" in result.out
    assert formats(bench)[0][40:44] == bytes.fromhex("72030000")
    assert bench.blocks(2, 0, 1).data == bytes(512) != bench.blocks(1, 0, 1).data


def test_format_can_choose_by_block_size_or_only_rehearse(bench):
    assert "Would format" in bench.ok("format -n 2 -b 4096 --dry-run").out
    assert not formats(bench)
    assert bench.ok("format -n 2 -b 4096 -o json").json["lbaf"] == 4


@pytest.mark.parametrize(
    "flags",
    ["-l 40", "-l 0 -i 1", "-b 520", "-l 1 -b 512", "-s 3", "-i 4", "-n 9", "-n 0", "-r"],
)
def test_a_format_that_cannot_work_is_not_sent(bench, flags):
    assert bench(f"format {flags}").code == 2
    assert not formats(bench)


@pytest.mark.parametrize(
    ("fna", "flags", "code"), [(1, "", 2), (2, "-s 1", 2), (2, "", 0), (8, "-n 0xffffffff -l 0", 2)]
)
def test_format_never_reaches_namespaces_that_were_not_named(bench, fna, flags, code):
    bench.patch_identify(1, FNA, bytes([fna]))
    assert bench(f"format {flags} --yes --force").code == code
    assert len(formats(bench)) == (0 if code else 1)


def test_every_namespace_is_formatted_when_that_is_asked_for(bench_of):
    bench = bench_of("namespaces: [{nsid: 1}, {nsid: 2, block: 4096}]")
    assert bench("format -n 0xffffffff").code == 2
    assert bench.ok("format -n 0xffffffff -b 512 -o json").json["nsids"] == [1, 2]


def test_a_failed_format_of_every_namespace_does_not_pass_for_harmless(bench):
    bench.tamper = lambda q, r: r._replace(status=Status(0x10A)) if q.sqe[0] == 0x80 else r
    result = bench("format -n 0xffffffff -l 4")
    assert (result.code, "may have erased some" in result.err) == (1, True)


def test_format_cures_an_unusable_namespace(bench):
    bench.patch_identify(0, 130, b"\x03", nsid=2)
    assert "from (unusable) to (4096" in bench.ok("format -n 2 -l 4").out


def test_format_notices_a_controller_that_did_something_else(bench):
    bench.patch_identify(0, 26, b"\0", nsid=2)
    result = bench("format -n 2 -l 4")
    assert (result.code, "yet namespace 2 reports 512" in result.err) == (1, True)


@pytest.mark.parametrize("line", ["format --force", "passthru --admin -O 0x80 -n 1"])
def test_erasing_a_real_device_needs_the_word_or_yes(bench, on_terminal, line):
    set_traits(bench.device.transport, real=True)
    assert bench(line).code == 2
    assert on_terminal(line, typed="y\n", device=bench.device)[0] == 2
    assert not formats(bench)
    word = "format" if line.startswith("format") else "erase"
    assert on_terminal(line, typed=f"{word}\n", device=bench.device)[0] == 0
    bench.ok(f"{line} --yes")
    assert len(formats(bench)) == 2


def test_passthru_places_every_field(bench):
    line = "passthru -n 7 -O 0x81 -f 0x40 -R 0x1234 -2 2 -3 3 -4 10 -5 11 -6 12 -7 13 -8 14 -9 15"
    assert bench.ok(f"{line} -d -o json").json["sqe"] == (
        "81403412070000000200000003000000" + "00" * 24
        + "0a0000000b0000000c0000000d0000000e0000000f000000"
    )  # fmt: skip
    assert not bench.io


def test_passthru_moves_data_and_metadata_both_ways(bench):
    bench.ok("passthru -n 3 -O 2 -4 5 -l 512 -m 8 -i data -M meta")
    bench.ok("passthru -n 3 -O 1 -4 5000 -i data -M meta -w")
    stored = bench.blocks(3, 5, 1)
    assert bench.blocks(3, 5000, 1) == stored
    assert bench.ok("passthru -n 3 -O 2 -4 5 -l 512 -m 8 -b").raw == stored.data
    assert bench.ok("passthru -n 3 -O 2 -4 5 -l 512 -m 8 -o json").json["data"] == stored.data.hex()


def test_passthru_pads_only_when_told_to(bench):
    Path("short").write_bytes(b"abc")
    assert bench("passthru -O 1 -l 512 -i short").code == 2
    bench.ok("passthru -O 1 -l 512 -i short -p 0x2e")
    assert bench.blocks(1, 0, 1).data == b"abc" + b"." * 509


def test_passthru_reports_an_error_status_and_keeps_the_old_file(bench):
    Path("old").write_bytes(b"precious")
    result = bench("passthru -O 2 -5 1 -l 512 -i old -o json")
    assert (result.code, result.json["status"], result.json["dnr"]) == (1, 0x80, True)
    assert Path("old").read_bytes() == b"precious"


@pytest.mark.parametrize(
    "flags",
    [
        "-O 1 -r -l 512",
        "-O 2 -w -l 512",
        "-O 2 -i out",
        "-O 2 -l 1Gi",
        "-O 2 -6 1 -l 512",
        "-n 3 -O 2 -l 512",
        "-O 0x19 -6 1 -l 32 -p 0",
        "--admin -O 6 -4 1 -l 512",
    ],
)
def test_passthru_refuses_buffers_that_contradict_the_command(bench, flags):
    set_traits(bench.device.transport, real=True)
    assert bench(f"passthru {flags}").code == 2
    assert not bench.io


@pytest.mark.parametrize(
    ("line", "guarded"),
    [
        ("passthru -n 2 -O 0", []),
        ("passthru -n 2 -O 8", [2]),
        ("passthru -n 2 -O 0x90", [2]),
        ("passthru --admin -n 2 -O 0x80", [2]),
        ("passthru --admin -n 2 -O 0x84", [0xFFFF_FFFF]),
        ("passthru --admin -O 0xc0", [0xFFFF_FFFF]),
        ("format -n 2", [2]),
        ("deallocate -n 2 -s 0 -c 0", [2]),
        ("write -n 2 -c 0 -d /dev/zero", [2]),
        ("verify -n 2", []),
        ("host-behavior --lbafee 0", [5, 6]),
    ],
)
def test_whatever_may_write_passes_the_in_use_guard(bench, line, guarded):
    claimed = []

    def claim(*, reads=(), writes=(), force=False):
        claimed.append(list(writes))
        return nullcontext()

    bench.device.transport.claim = claim
    bench(line)
    assert claimed == [guarded]
