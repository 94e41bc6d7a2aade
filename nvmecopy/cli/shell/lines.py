"""From typed, pasted or scripted text to commands and dumps, and running those."""

from __future__ import annotations

import difflib
import os
import re
import shlex
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nvmecopy.capture.forms.dispatch import looks_like_capture
from nvmecopy.cli.main import attempt, run
from nvmecopy.cli.render.record_stream import show_text
from nvmecopy.cli.shell.registry import ALIASES, registry
from nvmecopy.cli.shell.state import Shell
from nvmecopy.errors import InputError

PROGRAM = "nvmecopy"
# A word as a POSIX shell would end it, with its quotes still on. The last quote may be open.
WORD = re.compile(r"""(?:[^\s'"\\]|\\.?|'[^']*'?|"(?:[^"\\]|\\.?)*"?)+""")

_QUOTED = re.compile(r"""\\.|'[^']*'|"(?:[^"\\]|\\.)*\"""")
_TRACE_HEADER = "# nvmecopy trace"


class ShellInput(NamedTuple):
    """One thing to run: a command line, or a pasted dump."""

    line: int
    text: str
    dump: bool = False


def command_of(line: str) -> str | None:
    """Return the command that a line starts with. A dump's `format : 0` starts with none."""
    words = line.split(None, 3)
    if words[:1] == [PROGRAM]:
        words = words[1:] or ["help"]
    if not words or "".join(words[1:2]).startswith((":", "=")):
        return None
    name = ALIASES.get(words[0], words[0])
    return name if name in registry.places or name == "shell" else None


def is_dump(line: str) -> bool:
    """Say whether text is a capture. A mistyped command such as `ad 10` is not."""
    word = re.match(r"\s*([A-Za-z-]+)(?=\s*$|\s+[^\s:=])", line[:200])
    if word and difflib.get_close_matches(word[1].lower(), registry.places, cutoff=0.75):
        return False
    return command_of(line) is None and looks_like_capture(line)


def _is_idle(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith("#")


def _joined(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Number the lines, joining a command that ends with a backslash to the next one."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        while command_of(line) and _words(line)[-1].endswith("\\") and line.endswith("\\"):
            following = next(numbered, None)
            if following is None:
                break
            line = line[:-1] + following[1]
        yield number, line


def script_steps(lines: Iterable[str]) -> Iterator[ShellInput]:
    """Yield a script's inputs lazily, so that a program can drive the shell through a pipe."""
    first = 0
    dump = list[str]()
    for number, line in _joined(lines):
        if line.startswith(_TRACE_HEADER) or (not _is_idle(line) and is_dump(line)):
            first = first if dump else number
            dump.append(line)
            continue
        if dump:
            yield ShellInput(first, "\n".join(dump), dump=True)
            dump = []
        if not _is_idle(line):
            yield ShellInput(number, line)
    if dump:
        yield ShellInput(first, "\n".join(dump), dump=True)


def entry_steps(text: str) -> list[ShellInput]:
    """Split what was entered at the prompt into inputs. A mix of commands and dump is refused."""
    lines = [ShellInput(*each) for each in _joined(text.split("\n")) if not _is_idle(each[1])]
    strangers = [step for step in lines if command_of(step.text) is None]
    if not lines:
        return []
    if command_of(lines[0].text) == "decode" and strangers == lines[1:] != []:
        head = lines[0].text
        rest = text.partition(lines[0].text)[2]
        row = head.partition("decode")[2]
        if not re.search(r"\s--?[a-z]", row) and looks_like_capture(row):
            return [ShellInput(1, row.lstrip() + rest, dump=True)]
        return [ShellInput(1, f"{head} {shlex.quote(rest)}")]
    if not strangers:
        return lines
    if strangers[0] is lines[0] and any(is_dump(step.text) for step in strangers):
        return [ShellInput(1, text, dump=True)]
    problem = _unknown(strangers[0].text)
    if len(lines) > 1:
        problem = f"Line {strangers[0].line}: {problem}\nNone of the lines was run."
    raise InputError(problem)


def _unknown(line: str) -> str:
    words = line.split()
    word = words[1] if words[0] == PROGRAM and words[1:] else words[0]
    if word in registry.places:
        return f"'{word} {words[words.index(word) + 1][0]}' is neither a command nor a known dump."
    problem = registry.unknown(word)
    return problem if problem.endswith("?") else f"{problem} 'help' lists them."


def _words(line: str) -> list[str]:
    """Split a line into words, with their quotes, up to any comment."""
    words = WORD.findall(line)
    return words[: next((at for at, word in enumerate(words) if word[0] == "#"), None)]


def arguments(line: str) -> list[str]:
    name = command_of(line)
    if name is None:
        raise InputError(_unknown(line))
    if name == "shell":
        raise InputError("This is the shell already. 'connect DEVICE' changes the device.")
    words = _words(line)
    return [name, *map(_unquoted, words[2 if words[0] == PROGRAM else 1 :])]


def _unquoted(word: str) -> str:
    if operator := re.search("[|&;<>]", _QUOTED.sub("", word)):
        raise InputError(
            f"This shell has no pipes, redirections or lists, so '{operator[0]}' means nothing. "
            "Write one command a line, or put the word in quotes."
        )
    try:
        plain = "".join(shlex.split(word))
    except ValueError:
        raise InputError("The line ends inside quotes or after a backslash. Finish it.") from None
    return os.path.expanduser(plain) if word[0] == "~" else plain


def run_step(shell: Shell, step: ShellInput) -> int:
    """Run one input, and return its exit code."""
    if step.dump:
        return attempt(shell, lambda: show_text(shell.out, step.text))
    name = command_of(step.text) or ""
    code = InputError.exit_code
    try:
        with shell.recording(name) as traffic:
            code = attempt(shell, lambda: run(arguments(step.text), shell, registry))
    finally:
        if code and name == "connect":
            shell.out.note(f"There is no connection now. {shell.disconnect()}")
    shell.review(traffic, code)
    return code
