"""Slips at the command line, and what the answer tells the user."""

import os
import re
import signal
import sys

import pytest

from nvmecopy.cli.commands.copy import report
from nvmecopy.cli.framework.session import Session
from nvmecopy.cli.manual.man import EXIT_CODES
from tests.helpers import ROOT
from tests.traits import set_traits

TWO_FORMATS = b"""
destination: {nsid: 1, slba: 100}
ranges: [{nsid: 2, slba: 0, count: 1}]
---
destination: {nsid: 1, slba: 200}
ranges: [{nsid: 2, slba: 0, count: 1}]
---
destination: {nsid: 6, slba: 100}
ranges: [{nsid: 4, slba: 0, count: 1}]
"""


@pytest.mark.parametrize(
    ("line", "answer"),
    [
        ("help copy", "Did you mean '--help'?"),
        ("version", "Did you mean '--version'?"),
        ("-o json caps", "options go after its name"),
        ("completion", "bash, zsh, fish, schema"),
        ("copy ranges.yaml", "goes after --ranges"),
        ("copy --range 0+8 2:16+8 -d 100", "Write --range before each"),
        ("copy --range 0+8 -d 100 -n 1 -n 2", "more than once"),
        ("copy --range 0+8 -d 100 --via host --via auto", "more than once"),
        ("write-zeroes -s 1 --start-block=2", "more than once"),
        ("format -n 1 -n2", "more than once"),
        ("copy --dry-run --emit nvme-cli --journal j --resume", "Leave out --resume"),
        ("copy --dry-run --emit nvme-cli --tag-order little", "Leave out --tag-order"),
        ("id-ns -n 9 --force", "no namespace 9, attached or not"),
        ("smart-log -n 9", "no active namespace 9"),
    ],
)
def test_a_slip_is_refused_with_its_mend(nvmecopy, line, answer):
    result = nvmecopy(line)
    assert result.code == 2
    assert answer in result.err


def test_a_refused_copy_still_counts_its_blocks(nvmecopy):
    document = nvmecopy("copy --range 0+8 --range 50+2 -d 4 -o json").json
    assert (document["ok"], document["blocks_total"], document["blocks_copied"]) == (False, 10, 0)


def test_emitted_lines_come_with_each_note_once(nvmecopy):
    result = nvmecopy("copy --ranges - --dry-run --emit nvme-cli", stdin=TWO_FORMATS)
    assert result.err.count("Set NS1 ") == 1
    assert set(re.findall(r"enable_cdfe \S+ (\d+)", result.out)) == {"12"}


def test_a_dry_run_counts_what_the_journal_shows_as_done(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nvmecopy("sim create lab.img")
    line = "copy sim:lab.img --range 0+8 -d 100 --journal log"
    assert nvmecopy(line).code == 0
    document = nvmecopy(f"{line} --resume --dry-run -o json").json
    assert document["blocks_copied"] == document["blocks_resumed"] == 8


def test_a_dry_run_on_a_node_says_what_it_has_not_checked(nvmecopy, device):
    session, line = Session(), "copy --range 0+8 -d 100 --dry-run"
    session.device = device
    assert "in use" not in nvmecopy(line, session=session).err
    set_traits(device.transport, real=True)
    device.transport.name = os.devnull
    set_traits(device.transport, kernel_node=True)
    assert "whether the destination is in use" in nvmecopy(line, session=session).err


def test_a_late_interrupt_does_not_cost_the_report(nvmecopy, monkeypatch):
    show = report.show_result

    def interrupted(*args, **settings):
        signal.raise_signal(signal.SIGINT)
        show(*args, **settings)

    monkeypatch.setattr(report, "show_result", interrupted)
    result = nvmecopy("copy --range 0+8 -d 100")
    assert (result.code, "Copied 8 blocks" in result.out) == (0, True)


def test_the_docs_and_man_pages_give_the_same_exit_codes():
    rows = dict(re.findall(r"^\| (\d+) \| (.*)", (ROOT / "docs/commands.md").read_text(), re.M))
    assert all(rows[str(code)].startswith(text) for code, text in EXIT_CODES.items())


def test_ctrl_c_leaves_neither_a_bar_nor_a_run_on_line(nvmecopy, tmp_path, monkeypatch):
    from tests.cli.screen import CTRL_C, Terminal

    monkeypatch.chdir(tmp_path)
    nvmecopy("sim create lab.img")
    nvmecopy("sim fault lab.img delay --ms 100 --times always")
    line = "-m nvmecopy copy sim:lab.img --range 0+400000 -d 500000"
    with Terminal([sys.executable, *line.split()], tmp_path) as terminal:
        terminal.see("Copying", "iB/s")
        terminal.send(CTRL_C)
        terminal.see("Untouched")
        assert terminal.exit_code() == 130
        assert "Copying" not in terminal.words
        assert "Interrupted." in terminal.lines
