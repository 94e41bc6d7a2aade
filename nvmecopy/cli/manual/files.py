"""Every generated file of the repository."""

from __future__ import annotations

import json

from nvmecopy.cli.framework.tree import describe
from nvmecopy.cli.main import cli
from nvmecopy.cli.manual import bash, fish, man, zsh
from nvmecopy.cli.manual.man_ranges import ranges_page
from nvmecopy.plan.formats.schema import json_schema

_SCRIPTS = {"bash": bash.script, "zsh": zsh.script, "fish": fish.script}
_COMPLETIONS = {
    "bash": "nvmecopy.bash",
    "zsh": "_nvmecopy",
    "fish": "nvmecopy.fish",
    "schema": "ranges.schema.json",
}


def completion_text(shell: str) -> str:
    if shell == "schema":
        return json.dumps(json_schema(), indent=2) + "\n"
    return _SCRIPTS[shell](describe(cli))


def generated_files() -> dict[str, str]:
    """Return the text of each generated file, by its path."""
    files = {f"completions/{name}": completion_text(key) for key, name in _COMPLETIONS.items()}
    for page in describe(cli).walk():
        files[f"man/man1/{man.page_name(page.path)}.1"] = man.command_page(page)
    return files | {"man/man5/nvmecopy-ranges.5": ranges_page()}
