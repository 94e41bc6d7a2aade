"""Every command line that a message quotes exists, and reaches the device in question."""

import ast
import re
import sys
from pathlib import Path

import nvmecopy as package
from nvmecopy.cli.framework.tree import describe
from nvmecopy.cli.main import cli
from tests.cli.screen import Terminal

ROOT = Path(package.__file__).parent
TOP = describe(cli)
# These speak of the machine's own devices, or of a command in general.
WITHOUT_DEVICE = ("transport/ioctl/", "cli/manual/", "cli/commands/caps.py")


def quoted_commands():
    for path in sorted(ROOT.rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        if "'nvmecopy " not in source:
            continue
        for node in ast.walk(ast.parse(source)):
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            values = [part.value if isinstance(part, ast.Constant) else "{}" for part in parts]
            text = "".join(value for value in values if isinstance(value, str))
            for line in re.findall(r"'nvmecopy ([a-z][^']*)'", text):
                yield path.relative_to(ROOT).as_posix(), line


def test_quoted_commands_and_their_flags_exist_and_name_the_device():
    found, wrong = set(quoted_commands()), []
    for place, line in found:
        page, words = TOP, line.split()
        while page.commands and words:
            page = page.commands[words.pop(0)]
        wrong += [(place, line) for word in words if word[0] == "-" and not page.option(word)]
        # Without DEVICE such a command would quietly run on a throwaway simulator.
        general = page.name in ("copy", "move", "shell", "conform") or place.startswith(
            WITHOUT_DEVICE
        )
        if page.option("-n") and "DEVICE" in page.usage and not general and "DEVICE" not in words:
            wrong.append((place, line))
    assert len(found) > 40
    assert wrong == []


def test_advice_that_is_pasted_with_its_placeholder_is_explained(nvmecopy):
    result = nvmecopy("zns reset-zone DEVICE -n 7 -s 0")
    assert (result.code, "in place of DEVICE" in result.err) == (2, True)


OVERLAP = "copy --range 0+8 --sdlba 4"


def test_on_a_terminal_the_mend_has_its_own_line_and_its_command_is_not_broken(tmp_path):
    with Terminal([sys.executable, "-m", "nvmecopy", *OVERLAP.split()], tmp_path) as terminal:
        terminal.see("safely")
        move = "'nvmecopy move DEVICE -n 1 --range 0+8 --sdlba 4 --journal FILE'"
        assert any(line.startswith(move) for line in terminal.lines)


def test_in_a_pipe_an_error_stays_on_one_line(nvmecopy):
    assert nvmecopy(OVERLAP).err.splitlines()[-1].startswith("Error: ")


def test_pi_keep_without_pi_is_not_sent_to_the_host_path_which_refuses_it_too(nvmecopy):
    result = nvmecopy("copy --range 0+8 --sdlba 100 --pi keep")
    assert (result.code, "needs PI on both sides" in result.err) == (2, True)


def test_the_need_for_cdfe_is_said_once_for_several_copies(nvmecopy):
    copy = "destination: {nsid: 2, slba: %d}\nranges: [{nsid: 1, slba: 0, count: 8}]\n"
    result = nvmecopy("copy --ranges - --dry-run", stdin=f"{copy % 0}---\n{copy % 8}".encode())
    assert (result.code, result.out.count("needs CDFE")) == (0, 1)
