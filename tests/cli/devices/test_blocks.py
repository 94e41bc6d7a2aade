"""read, write, compare, verify, write-zeroes and deallocate."""

import os
import random
import threading
from pathlib import Path

import pytest

from nvmecopy.cli.commands.blocks import runner
from nvmecopy.errors import TransportError
from nvmecopy.protocol.identify.controller import NvmController
from nvmecopy.sim.faults.triggers import Fault
from tests.traits import set_traits
from tests.transport.helpers import serving

DATA = random.Random(1).randbytes(64 << 10)
SMALL = """
mdts: 1
namespaces:
- {nsid: 1, size: 4096}
- {nsid: 2, size: 4096, metadata: 8, pi_type: 1, extended: true}
- {nsid: 3, size: 4096, metadata: 16, pi_type: 1}
- {nsid: 4, size: 4096, metadata: 8, pi_type: 3}
- {nsid: 5, size: 4096, metadata: 8}
"""


@pytest.fixture
def small(bench_of):
    """16 blocks a command."""
    return bench_of(SMALL)


def save(name, content):
    Path(name).write_bytes(content)
    return name


def test_a_long_transfer_is_split_and_lands_whole(small):
    before = small.blocks(1, 6, 130).data
    written = small.ok("write -s 7 -o json -d", save("in", DATA)).json
    assert (written["blocks_done"], written["command_count"]) == (128, 8)
    assert small.blocks(1, 6, 130).data == before[:512] + DATA + before[-512:]
    for length in ("-c 127", "--count 128", "--count 64KiB", "-z 64Ki", "-c 127 -z 65536"):
        assert small.ok(f"read -s 7 {length}").raw == DATA


def test_sizes_and_all_are_measured_in_the_namespace_s_blocks(small):
    document = small.ok("verify -s 1MiB --count all -o json").json
    assert (document["slba"], document["blocks_done"]) == (2048, 2048)


def test_every_flag_reaches_its_bits(bench):
    line = "write -n 6 -s 0x102 -c 1 -p 8 -r 0x102 -a 0x1122 -m 0x3344 -g 5 -C -l -f -T 1 -S 7 -D 9"
    (command,) = bench.ok(f"{line} -w -o json -d", save("in", DATA[:8192])).json["commands"]
    assert command["sqe"] == (
        "01000000060000000000000001000000" + "00" * 24 + "0201000000000000"
        "010010e1" "09000700" "02010040" "22114433"
    )  # fmt: skip
    assert not bench.io


@pytest.mark.parametrize(
    ("line", "dwords_12_to_15"),
    [
        ("write-zeroes -n 6 -c 2 -d -p 8 -S 1 -T 1 -D 7", "02001022 00000700 00000040 00000000"),
        ("verify -n 6 -s 9 -S 1 -a 2", "0000001d 00000000 09000040 0200ffff"),
        ("read -n 3 -s 9 -p 5 -D 3", "00000014 03000000 09000000 00000000"),
    ],
)
def test_short_flags_mean_what_they_do_in_each_nvme_cli_command(bench, line, dwords_12_to_15):
    (command,) = bench.ok(f"{line} --dry-run -o json").json["commands"]
    assert command["sqe"][96:] == dwords_12_to_15.replace(" ", "")


@pytest.mark.parametrize(
    ("flags", "size", "words"),
    [
        ("", 1000, "not a whole number of blocks"),
        ("", 0, "0 bytes"),
        ("-c 8", 4096, "--count 8 (or -c 7"),
        ("--count 4", 4096, "4 blocks of 512 would be 2048"),
        ("-c 7 -z 512", 4096, "-z is 512"),
        ("-z 4k", 4096, "4Ki"),
        ("-n 3 -y 8", 4096, "is 64"),
        ("-c 7 --count 8", 4096, "Leave one out"),
        ("--count 0", 512, "cannot be 0"),
        ("-s 1048575", 1024, "pass the end"),
        ("-M in", 512, "no metadata"),
        ("-n 3 -M in", 512, "of 512+8 is 8"),
        ("-n 3 -M in -p 8", 512, "PRACT"),
        ("-n 3 -g 1", 512, "storage tag"),
        ("-n 7 -s 1", 4096, "write pointer is at LBA 0"),
        ("-n 4 -s 1KiB", 4096, "not a whole number of the 4096-byte blocks"),
        ("--count 0KiB", 512, "0"),
        ("--queue-depth 0", 512, "1 or more"),
        ("-t", 512, "option"),
    ],
)
def test_a_write_that_does_not_fit_sends_nothing(bench, flags, size, words):
    result = bench(f"write {flags} -d", save("in", DATA[:size]))
    assert (result.code, words in result.err) == (2, True), result.err
    assert 1 not in [request.sqe[0] for request in bench.io]


@pytest.mark.parametrize(("size", "code"), [(1024, 0), (1023, 2), (1025, 2)])
def test_a_pipe_is_measured_before_anything_is_written(bench, size, code):
    os.mkfifo("pipe")
    feeder = threading.Thread(target=save, args=("pipe", DATA[:size]))
    feeder.start()
    assert bench("write -s 5000 --count 2 -d pipe").code == code
    feeder.join()
    assert bench.blocks(1, 5000, 2).data == (bytes(1024) if code else DATA[:1024])


def test_standard_input_and_endless_devices_can_be_the_data(nvmecopy, bench):
    assert nvmecopy("write -o json", stdin=DATA).json["blocks_done"] == 128
    assert bench("write -d /dev/zero").code == bench("write -c 0 -d /dev/null").code == 2
    bench.ok("write --count 3 -d /dev/zero")
    assert bench.blocks(1, 0, 3).data == bytes(1536)


@pytest.mark.parametrize("nsid", [2, 3])
def test_by_default_a_write_gets_valid_pi_across_commands(small, nsid):
    assert "reference tag = LBA" in small.ok(f"write -n {nsid} -s 9 -d", save("in", DATA)).err
    blocks = small.ok(f"read -n {nsid} -s 9 -c 127 -p 5 --show-pi -o json").json["blocks"]
    assert [(b["ref_tag"], b["result"]) for b in blocks] == [(n, "ok") for n in range(9, 137)]


def test_type_3_tags_do_not_count_up(small):
    small.ok("write -n 4 -s 9 -r 77 -d", save("in", DATA))
    assert small.blocks(4, 136, 1).metadata[4:] == (77).to_bytes(4)
    small.ok("verify -n 4 -s 9 -c 127 -r 77")


def test_pi_moved_to_other_lbas_is_written_as_given_with_a_warning(bench):
    bench.ok("read -n 3 -s 0 -c 7 -d data -M meta")
    assert "Warning" not in bench.ok("write -n 3 -s 0 -d data -M meta").err
    assert "PI of 8 blocks does not hold" in bench.ok("write -n 3 -s 50 -d data -M meta").err
    shown = bench("read -n 3 -s 50 --show-pi")
    assert shown.code == 1
    assert "reference tag is 0x00000000, expected 0x00000032" in shown.out


def test_extended_metadata_is_in_the_data_unless_it_has_its_own_file(small):
    small.ok("write -n 2 -d", save("in", DATA[:2048]))
    stored = small.blocks(2, 0, 4)
    extended = small.ok("read -n 2 -c 3").raw
    assert extended[520:1040] == DATA[512:1024] + stored.metadata[8:16]
    assert small.ok("read -n 2 -c 3 -M meta").raw == small.ok("read -n 2 -c 3 -p 8").raw
    assert Path("meta").read_bytes() == stored.metadata
    small.ok("write -n 2 -s 100 -d", save("extended", extended))
    assert small.blocks(2, 100, 4) == stored


def test_a_size_that_fits_with_and_without_metadata_is_not_guessed(small):
    result = small("write -n 2 -d", save("in", DATA[: 64 * 520]))
    assert (result.code, "64 blocks with their metadata, or 65" in result.err) == (2, True)


def test_without_a_metadata_buffer_plain_reads_and_writes_still_work(bench):
    set_traits(bench.device.transport, separate_metadata=False)
    bench.ok("write -n 3 -d", save("in", DATA[:512]))
    assert bench.ok("read -n 3").raw == DATA[:512]
    assert bench("read -n 3 --show-pi").code == 2


def test_a_terminal_gets_a_hex_dump(on_terminal):
    code, shown = on_terminal("read sim: -n 3 -s 5000")
    assert code == 0
    assert f"00000000  {'00 ' * 8} {'00 ' * 8} |{'.' * 16}|\n*\n00000200\n" in shown
    assert on_terminal("read sim: -d -")[0] == on_terminal("write sim:")[0] == 2


def test_json_carries_the_blocks_when_no_file_does(bench):
    document, stored = bench.ok("read -n 3 -c 1 -o json").json, bench.blocks(3, 0, 2)
    assert (document["data"], document["metadata"]) == (stored.data.hex(), stored.metadata.hex())
    assert bench("read --count 1000000 -o json").code == 2


def test_showing_commands_keeps_piped_data_clean(bench):
    result = bench.ok("read -V --latency")
    assert result.raw == bench.blocks(1, 0, 1).data
    assert ("Read command" in result.err, "Latency" in result.err) == (True, True)


def test_a_failed_read_leaves_files_as_they_were(small):
    small.inject(Fault("unreadable", nsid=3, lba=40))
    result = small("read -n 3 --count 64 -M new -d", save("old", b"precious"))
    assert result.code == 1
    assert "Read: LBAs 0-31. Not read: LBAs 32-63." in result.err
    assert Path("old").read_bytes() == b"precious"
    assert sorted(os.listdir()) == ["old", "profile.yaml"]


def test_an_output_keeps_its_mode_and_its_link(bench):
    os.chmod(save("real", b"old"), 0o600)
    os.symlink("real", "link")
    bench.ok("read -d link")
    assert (os.stat("real").st_size, os.stat("real").st_mode & 0o777) == (512, 0o600)


@pytest.mark.parametrize(
    "flags", ["-d x -M x", "-d profile.yaml", "-d no/x", "-d .", "-d new/", "-d /dev/full", "-M -"]
)
def test_an_output_that_cannot_be_is_refused(small, flags):
    assert small(f"read -n 3 {flags}").code == 2
    assert Path("profile.yaml").read_text() == SMALL
    assert os.listdir() == ["profile.yaml"]


def lose(*_):
    raise TransportError("The link is down.")


def interrupt(*_):
    raise KeyboardInterrupt


def shrink(_, response):
    os.truncate("in", 0)
    return response


@pytest.mark.parametrize(
    ("trouble", "code", "done", "uncertain"),
    [(lose, 3, 32, 16), (interrupt, 130, 32, 16), (shrink, 3, 48, 0)],
)
def test_a_write_that_stops_says_how_far_it_got(small, trouble, code, done, uncertain):
    small.tamper = lambda q, r: trouble(q, r) if len(small.io) == 3 else r
    result = small("write -s 100 -o json -d", save("in", DATA))
    document = result.json
    assert (result.code, document["ok"]) == (code, False)
    assert (document["blocks_done"], document["blocks_uncertain"]) == (done, uncertain)
    assert f"Written: LBAs 100-{99 + done}." in result.err
    assert "Untouched: LBAs 148-227." in result.err


def test_an_error_status_is_reported_with_the_blocks(small):
    small.inject(Fault("status", command="write", nth=2, status=0x280))
    result = small("write -o json -d", save("in", DATA))
    assert (result.code, result.json["failure"]["status"]) == (1, 0x280)
    assert "Written: LBAs 0-15. Uncertain: LBAs 16-31. Untouched: LBAs 32-127." in result.err


@pytest.mark.parametrize("nsid", [1, 2, 3, 4, 5])
def test_compare_finds_the_byte_in_any_format(small, nsid):
    small.ok(f"write -n {nsid} -s 3 -d", save("in", DATA))
    small.ok(f"compare -n {nsid} -s 3 -d in")
    save("in", DATA[:20000] + bytes([DATA[20000] ^ 1]) + DATA[20001:])
    result = small(f"compare -n {nsid} -s 3 -d in -o json")
    assert (result.code, result.json["differs_at"]) == (1, 42)
    assert "byte 32 of its data" in result.err


def test_compare_looks_at_metadata_only_when_it_is_given(small):
    small.ok("write -n 5 -d", save("in", DATA[:1024]), "-M", save("meta", DATA[:16]))
    small.ok("compare -n 5 -d in")
    result = small("compare -n 5 -d in -M", save("other", DATA[:9] + bytes(7)))
    assert "LBA 1 differs first at byte 1 of its metadata" in result.err


def test_compare_does_not_blame_the_pi_that_the_controller_ignores(small):
    small.ok("write -n 3 -d", save("in", DATA[:1024]))
    result = small("compare -n 3 -d in -M", save("meta", b"\0" * 16 + b"\1" + b"\0" * 15))
    assert "LBA 1 differs first at byte 0 of its metadata" in result.err


@pytest.mark.parametrize(("kind", "status"), [("bad-guard", 0x282), ("bad-ref-tag", 0x284)])
def test_verify_checks_pi_by_default(bench, kind, status):
    bench.inject(Fault(kind, nsid=6, lba=7))
    assert bench("verify -n 6 -c 9 -o json").json["failure"]["status"] == status
    bench.ok("verify -n 6 -c 9 -p 0")


def test_zeroes_get_valid_pi_and_spare_their_neighbours(bench):
    before = bench.blocks(3, 0, 5).data
    bench.ok("write-zeroes -n 3 -s 1 -c 2")
    assert bench.blocks(3, 0, 5).data == before[:512] + bytes(1536) + before[2048:]
    assert "5 ok" in bench.ok("read -n 3 -c 4 --show-pi").out


def test_the_whole_namespace_can_be_zeroed(small):
    small.ok("write -s 4095 -d", save("in", DATA[:512]))
    assert small("write-zeroes -Z -s 5").code == 2
    small.ok("write-zeroes -Z -d")
    assert small.blocks(1, 4095, 1).data == bytes(512)


@pytest.mark.parametrize(
    ("name", "commands"), [("verify", 7), ("write-zeroes", 4), ("deallocate", 3)]
)
def test_commands_without_data_keep_within_the_controllers_limits(bench, name, commands):
    assert bytes(NvmController(vsl=1, wzsl=2, dmrsl=40))[:8] == bytes.fromhex("0102000028000000")
    bench.patch_identify(6, 0, bytes.fromhex("0102000028000000"))
    assert bench.ok(f"{name} -s 0 --count 100 -o json").json["command_count"] == commands


@pytest.mark.parametrize(("mdts", "commands"), [(5, 8), (0, 1)])
def test_without_wzsl_write_zeroes_keeps_to_mdts(bench, mdts, commands):
    bench.patch_identify(1, 77, bytes([mdts]))
    bench.patch_identify(6, 1, b"\0")
    assert bench.ok("write-zeroes -s 0 --count 2048 -o json").json["command_count"] == commands


def test_deallocate_needs_its_blocks_named_and_reaches_only_those(bench):
    before = bench.blocks(1, 0, 4).data
    assert bench("deallocate").code == bench("deallocate -s 1").code == 2
    bench.ok("deallocate -s 1 --count 2")
    assert bench.blocks(1, 0, 4).data == before[:512] + bytes(1024) + before[1536:]


@pytest.mark.parametrize(("typed", "code"), [("y\n", 0), ("\n", 2)])
def test_a_real_device_is_written_only_after_a_yes(bench, on_terminal, typed, code):
    set_traits(bench.device.transport, real=True)
    result, shown = on_terminal("write-zeroes -s 4 -c 1", typed=typed, device=bench.device)
    assert (result, len(bench.io)) == (code, 0 if code else 1)
    assert "This zeroes LBAs 4-5 of namespace 1" in shown


@pytest.mark.parametrize("flags", ["-r 0", "-r 0 -p 8"])
def test_type_1_tags_away_from_the_lba_are_warned_of(bench, flags):
    assert "will fail checked reads" in bench.ok(f"write-zeroes -n 3 -s 50 {flags}").err


def test_a_closed_pipe_does_not_stop_a_write_that_shows_its_commands(small, monkeypatch):
    def closed(*_):
        raise BrokenPipeError

    monkeypatch.setattr(runner, "show_command", closed)
    small.ok("write -V -d", save("in", DATA))
    assert small.blocks(1, 0, 128).data == DATA


def test_blocks_and_their_pi_cross_nvme_tcp(nvmecopy):
    with serving() as server:
        place = f"{server.url} -n 6 -s 5000 --count 16"
        assert nvmecopy(f"write {place}", stdin=DATA).code == 0
        assert nvmecopy(f"compare {place}", stdin=DATA).code == 0
        assert "16 ok" in nvmecopy(f"read {place} --show-pi -d data -M meta").out
    assert Path("data").read_bytes() == DATA
    assert nvmecopy("pi check data -M meta --guard 64 --sts 18 -s 5000").code == 0


def test_the_hint_after_a_pi_error_names_the_namespace(bench):
    bench.ok("sim fault bad-guard -n 3 --lba 7")
    assert "read DEVICE -n 3 -s 0 --count 9 --show-pi" in bench("verify -n 3 --count 9").err


def test_data_from_a_terminal_is_refused_with_the_flag_to_use(on_terminal):
    assert on_terminal("write") == (
        2,
        "Error: The data would come from a terminal. Name its file with -d.\n",
    )


def test_the_end_of_input_at_the_question_is_a_no_on_its_own_line(on_terminal, device):
    set_traits(device.transport, real=True)
    code, shown = on_terminal("write-zeroes", device=device)
    assert code == 2
    assert "[y/N] \nError: Not confirmed." in shown
