"""Keeping up with nvme-cli: its spellings, its newer flags, and the scripts that we emit for it."""

import json
import os
import subprocess

import pytest

from nvmecopy.cli.framework.tree import describe
from nvmecopy.cli.main import cli

PLAIN, CROSS, TAGGED = "--range 0+1100", "--range 2:0+8", "-n 3 --range 16+8"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "line",
    [
        "read -data=out.bin",
        "read -data out.bin",
        "read -dat=out.bin",
        "read -d=out.bin",
        "read -v -dry-run",
        "read -la 5",
        "copy --range 0+1 -d 9 -force",
        "set-feature -f 0x16 -dry-run",
        "read -fd x -data=out.bin",
    ],
)
def test_a_long_option_with_one_dash_is_refused(nvmecopy, tmp_path, line):
    result = nvmecopy(line)
    assert (result.code, "with one dash" in result.err) == (2, True)
    assert not list(tmp_path.iterdir())


def test_no_command_takes_a_long_option_with_one_dash(nvmecopy):
    for page in describe(cli).walk():
        flags = [flag for option in page.options for flag in option.flags if len(flag) > 3]
        for flag in () if page.sections else flags:
            assert "with one dash" in nvmecopy(f"{page.name} {flag[1:]}=1").err, (page.name, flag)


def test_the_shell_refuses_it_too(nvmecopy, tmp_path):
    result = nvmecopy("shell", stdin=b"read -data=out.bin\n")
    assert (result.code, "with one dash" in result.err) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "made"),
    [
        ("read -n1 -dfile -ojson", ["file"]),
        ("read -fld -data", ["-data"]),
        ("read --data -data", ["-data"]),
        ("read -d data", ["data"]),
        ("copy --range 0+1 -d9 -vv", []),
        ("copy -n3 --range 0+1 -d9 -fr 9", []),
        ("verify -n3 -la 0", []),
    ],
)
def test_short_options_still_take_their_values_and_cluster(nvmecopy, tmp_path, line, made):
    assert nvmecopy(line).code == 0
    assert [path.name for path in tmp_path.iterdir()] == made


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("read -n 4 -b 4096 -d x", None),
        ("read -b 0 -d x", None),
        ("read -n 4 --block-size 512 -d x", "--block-size is 512"),
        ("write -b 4096 -d -", "--block-size is 4096"),
        ("compare -b 4096 -d -", "--block-size is 4096"),
        ("id-ctrl --no-retries --output-format-version 1", None),
        ("list sim: --output-format-version=2", "Only version 1"),
        ("format -I", "NVMe-MI"),
        ("copy -t 0", "--storage-tag in 3.x"),
    ],
)
def test_a_newer_flag_is_honoured_or_refused(nvmecopy, line, words):
    result = nvmecopy(line, stdin=bytes(4096))
    assert (result.code, (words or "") in result.err) == (2 if words else 0, True), result.err


def test_copy_c_checks_storage_tags_on_both_sides(nvmecopy):
    result = nvmecopy("copy --raw -s 0 -b 0 -d 9 -c --dry-run -o json")
    assert json.loads(result.out)["commands"][0]["sqe"][96:104] == "00000003"


@pytest.mark.parametrize(("flag", "code"), [("", 0), ("--no-retries", 1)])
def test_no_retries_lets_the_first_failure_stand(nvmecopy, flag, code):
    nvmecopy("sim create image")
    assert nvmecopy("sim fault image status --status 0x6").code == 0
    assert nvmecopy(f"copy sim:image --range 0+8 -d 64 {flag}").code == code


def test_id_ns_numbers_its_formats_and_marks_the_one_in_use(nvmecopy):
    document = json.loads(nvmecopy("id-ns -n 4 -o json").out)
    (used,) = [lbaf for lbaf in document["lbafs"] if lbaf["in_use"]]
    assert (used["lbaf"], used["ds"]) == (document["flbas"], 12)


def run_script(nvmecopy, tmp_path, job, version, *, status=0, node="link"):
    """Paste the script into an interactive shell whose `nvme` only counts its Copy commands."""
    script = nvmecopy(f"copy {job} -d 5000 --dry-run --emit nvme-cli").out
    (tmp_path / "nvme").write_text(
        f'#!/bin/sh\n[ "$1" = version ] && exec echo "nvme version {version} (git {version})"\n'
        f'[ "$1" = get-feature ] && exec head -c 512 /dev/zero\n'
        f'[ "$1" = set-feature ] && exec od -An -tx1 -j4 -N1 "${{5#--data=}}" >>{tmp_path}/cdfe\n'
        f'echo "copied on $2"; exit {status}\n'
    )
    (tmp_path / "nvme").chmod(0o755)
    if node:
        (tmp_path / node).symlink_to("node")
    done = subprocess.run(
        ["bash", "--norc", "-i"],
        input=f"NS1={node} NS3={node}\n{script}echo still here with $?\n",
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "HISTFILE": "/dev/null"},
        capture_output=True,
        text=True,
        start_new_session=True,
    )
    said = [line for line in done.stderr.splitlines() if line.startswith("Nothing was copied")]
    return done.stdout.count("/node\n"), done.stdout.split("still here with ")[1], len(said)


@pytest.mark.parametrize(
    ("job", "version", "copies"),
    [
        (PLAIN, "2.3", 2),
        (PLAIN, "3.1", 2),
        (CROSS, "2.3", 0),
        (CROSS, "3.0-rc1", 1),
        (TAGGED, "1.16", 0),
        (TAGGED, "2.3", 0),
        (TAGGED, "2.8", 1),
        (TAGGED, "2.16", 1),
        (TAGGED, "3.0-a.4", 0),
        (TAGGED, "3.1", 0),
    ],
)
def test_a_script_runs_whole_or_says_why_not(nvmecopy, tmp_path, job, version, copies):
    expected = (copies, "0\n", 0) if copies else (0, "1\n", 1)
    assert run_script(nvmecopy, tmp_path, job, version) == expected


@pytest.mark.parametrize("status", [0, 7])
def test_a_script_sets_cdfe_and_puts_it_back_however_it_ends(nvmecopy, tmp_path, status):
    assert run_script(nvmecopy, tmp_path, CROSS, "2.13", status=status) == (1, f"{status}\n", 0)
    assert (tmp_path / "cdfe").read_text().split() == ["04", "00"]


def test_reference_tags_of_zero_are_spelled_out(nvmecopy):
    """nvme-cli clears every list that is not given, but for this one."""
    script = nvmecopy("copy -n 3 --range 0+8 -d 1000 --dry-run --emit nvme-cli").out
    assert "--expected-ref-tags=0x0 " in script


def test_a_script_stops_at_a_failure_or_a_missing_node_and_spares_the_shell(nvmecopy, tmp_path):
    assert run_script(nvmecopy, tmp_path, PLAIN, "2.13", status=7) == (1, "7\n", 0)
    assert run_script(nvmecopy, tmp_path, PLAIN, "2.13", node="") == (0, "1\n", 0)


def test_a_script_for_an_unadvertised_format_is_said_to_check_nothing(nvmecopy):
    result = nvmecopy("copy sim:ceph -n 2 --range 1:0+8 -d 0 --format 2 --dry-run --emit nvme-cli")
    assert "The script makes no spot check" in result.err
