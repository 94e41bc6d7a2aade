"""Compares docs/json.md with the keys that commands print. tests/test_interface.py runs them."""

import re

from tests.helpers import ROOT

PAGE = ROOT / "docs" / "json.md"

# The page does not list these one by one, as they mirror a structure of the specification.
MIRRORS = {
    "id-ctrl": ".*",
    "id-ns": ".*",
    "nvm-id-ns": ".*",
    "smart-log": ".*",
    "error-log": ".*",
    "zns report-zones": ".*",
    "get-feature": r"\.[Ff]eature: .*",
    "discover": r"\.records\[\]\.(?!url).*",
    "decode": r"\.records\[\]\.(data\..*|command\.\w+)",
    "sim": r"\.faults\[\]\..*",  # a profile's keys
    "soak": r"\.(mix|by_command)\.[\w-]+",  # the kinds of command
    "shell": r"\.results\[\]\.output\..*",  # another command's document
}


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def entries():
    """Yield the page's parts, each with the commands that it is about. None means all of them."""
    for section in PAGE.read_text(encoding="utf-8").split("\n## ")[1:]:
        heading, _, text = section.partition("\n")
        if heading != "Other commands":
            yield quoted(heading) or None, text
            continue
        for item in text.split("\n- ")[1:]:
            commands, _, keys = item.partition(":")
            yield quoted(commands), keys


def is_run_by(line, command):
    return f"{line} ".startswith(f"{command} ")


def undocumented(printed):
    """Return, for each command line, the paths of the keys that its part of the page lacks."""
    parts = list(entries())
    lacking = {}
    for line, paths in printed.items():
        keys = {
            key
            for commands, text in parts
            if commands is None or any(is_run_by(line, command) for command in commands)
            for key in quoted(text)
        }
        mirrors = [pattern for command, pattern in MIRRORS.items() if is_run_by(line, command)]
        for path in paths:
            documented = any(path.endswith(f".{key}") for key in keys)
            mirrored = any(re.fullmatch(pattern, path) for pattern in mirrors)
            if path.startswith(".") and not documented and not mirrored:
                lacking.setdefault(line, []).append(path)
    return lacking


def invented(printed):
    """Return the page's words that no command printed, and that are no string in the source.

    The source vouches for values, and for the keys that need a real device.
    """
    seen = {path.rpartition(".")[2] for paths in printed.values() for path in paths}
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("nvmecopy/**/*.py"))
    known = {"null", *seen, *re.findall(r'"([\w-]+)"', source.lower())}
    words = {word for _, text in entries() for word in quoted(text)}
    return {word for word in words - known if re.fullmatch(r"\w[\w-]*", word)}
