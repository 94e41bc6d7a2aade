"""The docs' commands and programs run, and print what the docs show."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.doc_examples import examples, fenced, matches
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if fenced(page, language)]


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    return tmp_path


@pytest.mark.parametrize("page", pages_with("console"))
def test_commands_print_what_the_page_shows(page, folder):
    prelude = 'nvmecopy() { "$PYTHON" -m nvmecopy "$@"; }\n'
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT), "COLUMNS": "80"}
    environment["XDG_STATE_HOME"] = str(folder)
    for command, shown in examples(page, "console"):
        printed = subprocess.run(
            ["sh", "-c", prelude + command],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ).stdout
        assert "Traceback" not in printed, f"$ {command}\n{printed}"
        assert matches(shown, printed), f"$ {command}\n{printed}\nThe page shows:\n{shown}"


@pytest.mark.parametrize("page", pages_with("python"))
def test_programs_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    for block in fenced(page, "python"):
        exec(compile(block, page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readmes_pictures_exist_and_load_nothing():
    paths = re.findall(r'<img src="([^"]+)"', PAGES[0].read_text())
    assert len(paths) == 2
    for path in paths:
        addresses = re.findall(r"\w+://[^\s\"')]+", (ROOT / path).read_text(encoding="utf-8"))
        assert addresses == ["http://www.w3.org/2000/svg"]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("name", ["ranges", "cross-namespace", "protection"])
def test_the_example_range_files_copy_and_verify(nvmecopy, name):
    result = nvmecopy("copy --verify -o json --ranges", ROOT / "examples" / f"{name}.yaml")
    assert result.json["verified"] is True
