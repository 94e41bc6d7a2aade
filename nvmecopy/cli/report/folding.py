"""Breaking a long shell command into lines that can still be pasted."""

import textwrap

_COMMAND_WIDTH = 65  # leaves room in 80 columns for a label, an indent and a backslash


def fold_command(line: str) -> list[str]:
    """Return a shell line as several, continued with backslashes, where that cannot change it."""
    if "'" in line or line.startswith("#"):
        return [line]
    parts = textwrap.wrap(line, _COMMAND_WIDTH, break_long_words=False, break_on_hyphens=False)
    return " \\\n    ".join(parts).split("\n")
