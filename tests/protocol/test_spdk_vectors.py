"""Our PI, byte for byte against that of SPDK's DIF library."""

import shlex
from pathlib import Path

import pytest

from tests.helpers import ROOT

FOLDER = ROOT / "tests" / "data" / "spdk" / "pi"
VECTORS = dict(line.split("\t") for line in (FOLDER / "MANIFEST.tsv").read_text().splitlines())


def test_every_recorded_file_is_a_vector():
    assert {path.name for path in FOLDER.glob("g*")} == set(VECTORS)


@pytest.mark.parametrize("name", VECTORS)
def test_spdk_s_pi_holds_and_is_what_we_generate(nvmecopy, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = [flag for flag in shlex.split(VECTORS[name]) if flag != "--interleaved"]
    size, metadata_size = (int(flags[flags.index(flag) + 1]) for flag in ("-b", "--ms"))
    data, theirs = str(FOLDER / f"data-{size}x3.bin"), str(FOLDER / name)
    interleaved = name.endswith(".ext")
    files = [theirs, "--interleaved"] if interleaved else [data, "-M", theirs]
    checked = nvmecopy("pi check -o json", *files, *flags).json
    assert (checked["ok"], checked["blocks_total"], checked["blocks_escaped"]) == (True, 3, 0)
    base = bytes(0xA0 + 7 * block + at for block in range(3) for at in range(metadata_size))
    Path("base").write_bytes(base)
    output = "--out" if interleaved else "-M"
    assert nvmecopy(f"pi generate --base-metadata base {output} ours", data, *flags).code == 0
    assert Path("ours").read_bytes() == Path(theirs).read_bytes()
