import re
import shlex

import click
import pytest

from nvmecopy.cli.framework.group import Group
from nvmecopy.cli.framework.help import help_text
from nvmecopy.cli.framework.tree import LONGEST_GROUP, describe
from nvmecopy.cli.main import cli
from nvmecopy.cli.shell.registry import OWN, registry

PAGES = {page.name: page for page in describe(cli).walk()}
PAGES |= {name: describe(registry.load(name), (name,)) for names in OWN.values() for name in names}


@pytest.mark.parametrize("name", PAGES)
def test_help_is_whole_and_fits_80_columns(name):
    page = PAGES[name]
    assert page.summary
    assert page.examples
    assert [option.flags for option in page.options if not option.help] == []
    assert max(map(len, page.groups.values())) <= LONGEST_GROUP, "Give the options headings."
    assert [line for line in help_text(page, "nvmecopy", 79).split("\n") if len(line) > 80] == []


@pytest.mark.parametrize("name", PAGES)
def test_every_example_parses(name):
    for example in PAGES[name].examples:
        words = shlex.split(re.sub(r".*nvmecopy |[)>|].*", "", example))
        command = cli if words[0] == "shell" else registry
        while isinstance(command, Group):
            command = command.load(words.pop(0))
        assert isinstance(command.make_context(name, words), click.Context)


@pytest.mark.parametrize("line", ["", "-h", "--help"])
def test_the_top_groups_the_commands_and_gives_each_an_example(nvmecopy, line):
    result = nvmecopy(line)
    assert result.code == 0
    assert "\nWork with blocks:\n  read " in result.out
    assert all(re.search(rf"\$ .*nvmecopy {name}\b", result.out) for name in cli.places)


def test_a_sub_command_has_its_own_help(nvmecopy):
    text = nvmecopy("sim fault -h").out
    assert text.startswith("Usage: nvmecopy sim fault [IMAGE] [KIND] [OPTIONS]\n")
    assert "\nWhich blocks to spoil:\n" in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cpoy", "There is no command 'cpoy'. Did you mean 'copy'?\nTry 'nvmecopy --help'."),
        ("sim crate", "Did you mean 'create'?\nTry 'nvmecopy sim --help'."),
        ("smart", "Did you mean 'smart-log'?"),
        ("copy --dryrun", "There is no option '--dryrun'. Did you mean '--dry-run'?"),
        ("--verison", "Did you mean '--version'?"),
        ("copy --xyzzy", "There is no option '--xyzzy'.\nTry 'nvmecopy copy --help'."),
        ("copy -d", "Try 'nvmecopy copy --help'."),
    ],
)
def test_a_mistyped_word_gets_a_suggestion(nvmecopy, line, message):
    result = nvmecopy(line)
    assert result.code == 2
    assert message in result.err
