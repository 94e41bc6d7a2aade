import re
import subprocess
import tomllib

from nvmecopy.cli.manual.files import generated_files
from tests.helpers import ROOT, require_tool

FOLDERS = ("completions", "man")


def committed():
    paths = (path for folder in FOLDERS for path in (ROOT / folder).rglob("*") if path.is_file())
    return {path.relative_to(ROOT).as_posix(): path.read_text() for path in paths}


def test_the_generated_files_are_current():
    found, wanted = committed(), generated_files()
    stale = sorted(name for name in found | wanted if found.get(name) != wanted.get(name))
    assert not stale, "Run 'python -m nvmecopy.cli.manual' and commit what it changes."


def test_the_wheel_installs_every_generated_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    shared = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["shared-data"]
    assert {name if name in shared else name.split("/")[0] for name in committed()} == set(shared)


def test_mandoc_finds_no_fault():
    linted = subprocess.run(
        [require_tool("mandoc"), "-T", "lint", *(ROOT / "man").glob("*/*")],
        capture_output=True,
        text=True,
    )
    # That complaint is about the clock, not the page.
    faults = [line for line in linted.stdout.splitlines() if "date in the future" not in line]
    assert (faults, linted.stderr) == ([], "")


def test_a_page_shows_options_exit_codes_and_examples_that_can_be_copied():
    page = ROOT / "man/man1/nvmecopy-copy.1"
    shown = subprocess.check_output([require_tool("mandoc"), "-T", "utf8", page])
    words = " ".join(re.sub(".\b", "", shown.decode()).split())
    assert "-d, --sdlba LBA The destination's first block," in words
    assert "130 Interrupted." in words
    assert "nvmecopy copy --range 101+50 --range 2300-2399 --sdlba 10001" in words


def test_the_completion_command_prints_the_same_script(nvmecopy):
    assert nvmecopy("completion zsh").out == generated_files()["completions/_nvmecopy"]
    assert "complete -F" in nvmecopy("completion BASH -o json").json["text"]
