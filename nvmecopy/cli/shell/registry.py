"""The one list of what can be typed in the shell. Running, help and completion all use it."""

from __future__ import annotations

from nvmecopy.cli.framework.group import Group, Sections
from nvmecopy.cli.main import COMMANDS, cli

# A leading dot leads out of cli/commands.
OWN: Sections = {
    "Build a copy step by step": {
        "dest": ".shell.builder:dest",
        "add": ".shell.builder:add",
        "drop": ".shell.builder:drop",
        "set": ".shell.builder:set_fields",
        "ranges": ".shell.builder:ranges",
        "plan": ".shell.builder:plan",
        "submit": ".shell.builder:submit",
        "save": ".shell.builder:save",
        "load": ".shell.builder:load",
        "clear": ".shell.builder:clear",
    },
    "The shell": {
        "connect": ".shell.commands:connect",
        "use": ".shell.commands:use",
        "last": ".shell.commands:last",
        "help": ".shell.commands:show_help",
        "exit": ".shell.commands:leave",
    },
}
ALIASES = {"quit": "exit", "?": "help", "--help": "help", "-h": "help"}

_SHARED = {
    title: {name: place for name, place in names.items() if name != "shell"}
    for title, names in COMMANDS.items()
}

registry = Group(
    "",
    help="Commands run on the open connection, so leave DEVICE out. 'help COMMAND' shows a "
    "command's options. A pasted dump, log line or status is decoded.",
    sections={**_SHARED, **OWN},
    examples=(),
    context_settings=cli.context_settings,
)
