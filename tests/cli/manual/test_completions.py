"""The scripts, in the shells that they are for."""

import subprocess

import pytest

from nvmecopy.cli.manual.files import completion_text
from tests.cli.screen import CTRL_U, ENTER, TAB, Terminal
from tests.helpers import require_tool

# What is typed, and what Tab makes of its last word.
CASES = {
    "write-z": "write-zeroes",
    "sim fa": "fault",
    "copy --dry": "--dry-run",
    "copy sim: -d 5 --via h": "host",
    "copy --via=h": "--via=host",
    "copy --range 2:0+8 -o j": "json",
    "copy --ranges ra": "ranges.yaml",
    "copy --ranges=ra": "--ranges=ranges.yaml",
    "copy -n 1 sim:la": "sim:lab.img",
    "caps tc": "tcp://",
    "sim fault lab.img bad-g": "bad-guard",
    "pi check --guard 6": "64",
    "pi crc la": "lab.img",
    "decode sq": "sqe",
    "decode sqe la": "lab.img",
    "completion f": "fish",
    "copy --sdlba la": "la",
}


@pytest.fixture
def folder(tmp_path):
    for name in ("ranges.yaml", "lab.img"):
        (tmp_path / name).touch()
    return tmp_path


def completed(terminal, setup):
    terminal.send(f"PS1='$ '; {setup}; echo rea''dy{ENTER}")
    terminal.until(lambda: "ready" in terminal.words and terminal.typed == "$ ")
    found = {}
    for typed in CASES:
        terminal.send(f"nvmecopy {typed}{TAB}%")
        terminal.until(lambda: terminal.typed.endswith("%"))
        found[typed] = terminal.typed[:-1].split()[-1]
        terminal.send(CTRL_U)
        terminal.until(lambda: terminal.typed == "$ ")
    return found


def test_bash(folder):
    (folder / "script").write_text(completion_text("bash"))
    with Terminal([require_tool("bash"), "--norc"], folder, rows=24) as terminal:
        assert completed(terminal, "set -u; source ./script") == CASES


@pytest.mark.parametrize(
    "setup", ["fpath=($PWD $fpath); compinit -u -D", "compinit -u -D; source ./_nvmecopy"]
)
def test_zsh(folder, setup):
    (folder / "_nvmecopy").write_text(completion_text("zsh"))
    with Terminal([require_tool("zsh"), "-f"], folder, rows=24) as terminal:
        assert completed(terminal, f"bindkey -e; autoload compinit; {setup}") == CASES


def test_fish(folder):
    (folder / "script").write_text(completion_text("fish"))
    asks = [f"complete -C 'nvmecopy {typed}'; echo %" for typed in CASES]
    answers = subprocess.check_output(
        [require_tool("fish"), "--no-config", "-c", "; ".join(["source script", *asks])],
        cwd=folder,
        env={"HOME": str(folder / ".home")},
        text=True,
    )
    found = {
        typed: (answer or typed.split()[-1]).split()[0]
        for typed, answer in zip(CASES, answers.split("%\n"), strict=False)
    }
    assert found == CASES
    assert "--dry-run\tShow the plan and change nothing." in answers
