"""The pi group."""

import os
import random
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pytest

from nvmecopy.host.blocks import pi_files
from tests.helpers import capture

CAPTURED = [("pi16-lba16", "-s 16", 512, 16), ("pi64-lba258", "-s 258 --guard 64", 4096, 258)]


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    """So that a few blocks already stream in several pieces."""
    monkeypatch.setattr(pi_files, "_CHUNK", 1600)


def copy_capture(name):
    for kind in ("data", "meta"):
        Path(kind).write_bytes(capture(f"{name}.{kind}"))


def flip(name, at):
    raw = bytearray(Path(name).read_bytes())
    raw[at] ^= 1
    Path(name).write_bytes(raw)


def faults(result):
    return [(found["block"], found["field"]) for found in result.json["mismatches"]]


@pytest.mark.parametrize(("name", "flags", "size", "lba"), CAPTURED)
def test_qemus_pi_checks_clean_and_is_made_again_bit_for_bit(nvmecopy, name, flags, size, lba):
    copy_capture(name)
    checked = nvmecopy(f"pi check data -M meta {flags} -a 0x1234")
    assert checked.out == "8 blocks: 8 ok. Checked: guard, application tag, reference tag.\n"
    assert nvmecopy(f"pi generate data -M - {flags} -a 0x1234").raw == capture(f"{name}.meta")
    flip("data", 5 * size + 77)
    result = nvmecopy(f"pi check data -M meta {flags}")
    assert (result.code, result.out.startswith(f"Block 5 (LBA {lba + 5}): guard is")) == (1, True)


def test_each_bad_field_is_named_with_both_values(nvmecopy):
    copy_capture("pi16-lba16")
    flip("meta", 8 * 6 + 3)
    flip("meta", 8 * 6 + 7)
    line = "pi check data -M meta -s 16 -a 0x1234"
    assert nvmecopy(line).out.splitlines()[:2] == [
        "Block 6 (LBA 22): application tag is 0x1235, expected 0x1234",
        "Block 6 (LBA 22): reference tag is 0x00000017, expected 0x00000016",
    ]
    masked = nvmecopy(f"{line} -m 0xff00 -o json").json
    assert (masked["blocks_bad"], masked["mismatches"]) == (
        1,
        [{"block": 6, "lba": 22, "field": "ref_tag", "expected": 22, "found": 23}],
    )


@pytest.mark.parametrize("layout", ["", "--ms 24", "--ms 24 --pi-first"])
@pytest.mark.parametrize(
    "format",
    [
        "--type 1 --sts 8 -g 0xab",
        "--type 2 --guard 32 --sts 64 -g 7 -r 0xfffe",
        "--type 3 --guard 64 --sts 18 -g 5 -r 9",
    ],
)
def test_generated_files_check_clean_in_both_layouts(nvmecopy, format, layout):
    flags = f"{format} {layout} -b 512 -s 100 -a 3 -o json"
    Path("data").write_bytes(random.Random(2).randbytes(8 * 512))
    assert nvmecopy(f"pi generate data -M meta --out both {flags}").code == 0
    assert nvmecopy(f"pi check data -M meta {flags}").json["ok"]
    flip("both", os.path.getsize("both") // 8 * 7)
    assert faults(nvmecopy(f"pi check both --interleaved {flags}")) == [(7, "guard")]
    wrong = nvmecopy(f"pi check data -M meta {flags} -g 4")
    assert faults(wrong) == [(block, "storage_tag") for block in range(8)]


def test_metadata_around_the_pi_is_kept_and_covered(nvmecopy):
    Path("data").write_bytes(bytes(512))
    Path("base").write_bytes(bytes(7) + b"\1" + b"\xee" * 8)
    made = nvmecopy("pi generate data --base-metadata base --ms 16 -r 5 -M -").raw
    # Over zeros and a final 01h, the CRC is its polynomial.
    assert made.hex() == "0000000000000001" + "8bb7" + "0000" + "00000005"


def test_without_an_lba_type_1_tags_must_still_count_up(nvmecopy):
    copy_capture("pi16-lba16")
    meta = capture("pi16-lba16.meta")
    Path("meta").write_bytes(b"\xff" * 32 + meta[32:])
    assert "count from 16" in nvmecopy("pi check data -M meta").err
    flip("meta", 63)
    result = nvmecopy("pi check data -M meta -o json")
    assert (faults(result), result.json["blocks_escaped"]) == ([(7, "ref_tag")], 4)


@pytest.mark.parametrize(
    "line",
    [
        "generate data -M data --force",
        "generate data --out link --force",
        "generate data --base-metadata meta -M meta --force",
        "generate data -M meta",
        "generate data -M new --out new",
        "generate data -M new -g 1",
        "generate data -M new --guard 32",
        "generate data -M new -b 1000",
        "generate data",
        "generate /dev/zero -M new",
        "check data",
        "check data -M meta --interleaved",
        "check data -M meta --guard 64 --ms 8",
        "check data -M meta --guard 64",
        "check data -M meta --type 0",
        "check data -M meta --guard 8",
        "check data -M missing",
        "crc data -b 0",
        "crc data -b 1000",
    ],
)
def test_bad_input_changes_no_file(nvmecopy, line):
    copy_capture("pi16-lba16")
    os.link("data", "link")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert nvmecopy(f"pi {line}").code == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_crcs_match_the_published_values(nvmecopy):
    assert nvmecopy("pi crc -", stdin=b"123456789").out.split() == [
        *("crc16", "0xd0db", "crc32", "0xe3069283", "crc64", "0xae8b14860a799888")
    ]
    assert nvmecopy("pi crc - -o json", stdin=bytes(4096)).json["crc64"] == 0x6482D367EB22B64E
    blocks = nvmecopy("pi crc - --guard 32 -b 4096 -o json", stdin=bytes(4096) + b"\xff" * 4096)
    assert blocks.json["blocks"] == [{"crc32": 0x98F94189}, {"crc32": 0x25C1FE13}]


def test_the_json_of_each_block_s_crc_is_not_built_in_memory(nvmecopy, monkeypatch):
    def rows(*_):
        # The memory in use when the last row is asked for.
        yield from ([n, n, n] for n in range(50_000))
        peaks.append(tracemalloc.get_traced_memory()[0])

    peaks = []
    monkeypatch.setattr(pi_files, "block_crcs", rows)
    tracemalloc.start()
    try:
        result = nvmecopy("pi crc - -b 512 -o json", stdin=b"")
    finally:
        tracemalloc.stop()
    assert result.json["blocks"][-1] == {"crc16": 49_999, "crc32": 49_999, "crc64": 49_999}
    assert peaks[0] < 4 << 20


def test_crcs_in_pure_python_get_one_warning():
    program = (
        "import sys; sys.modules['anycrc'] = sys.modules['crcmod._crcfunext'] = None\n"
        "from nvmecopy.cli.main import main; main()"
    )
    command = [sys.executable, "-c", program, "pi", "crc", "-"]
    done = subprocess.run(command, input="123456789", capture_output=True, text=True, check=True)
    assert "0xae8b14860a799888" in done.stdout
    assert done.stderr.count("Warning: CRCs run in pure Python") == 1
