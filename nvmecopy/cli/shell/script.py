"""Lines from a file or a pipe."""

from __future__ import annotations

import io
import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import IO, Any, NamedTuple

from nvmecopy.cli.exit_codes import INTERRUPTED
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.shell.lines import ShellInput, run_step, script_steps
from nvmecopy.cli.shell.state import Shell
from nvmecopy.errors import InputError, file_error
from nvmecopy.text.encoding import decode_text, detect_encoding
from nvmecopy.text.redaction import hide_secrets

_LONGEST_LINE = 1 << 20


class Script(NamedTuple):
    """The lines of a script, and its name for messages."""

    name: str
    lines: Iterator[str]


@contextmanager
def opened_script(path: str | None) -> Iterator[Script]:
    with ExitStack() as stack:
        if path in (None, "-", "/dev/stdin"):
            name = "standard input"
            stream = _take_standard_input(stack)
        else:
            try:
                name = str(path)
                stream = stack.enter_context(open(str(path), "rb"))
            except OSError as error:
                raise file_error(path, "read", error) from None
        yield Script(name, _lines(name, stream))


def _take_standard_input(stack: ExitStack) -> IO[bytes]:
    """Take standard input from the commands, which would read the script's later lines as data."""
    stdin = sys.stdin
    if stdin is None:
        raise InputError("Standard input is closed. Name a file with --script.")
    stack.callback(setattr, sys, "stdin", stdin)
    sys.stdin = None
    try:
        number = stdin.fileno()
    except io.UnsupportedOperation:
        return io.BytesIO(stdin.buffer.read())
    # The descriptor too, for a command that names /dev/stdin.
    saved = os.dup(number)
    stack.callback(os.close, saved)
    stack.callback(os.dup2, saved, number)
    stream = stack.enter_context(open(saved, "rb", closefd=False))  # noqa: SIM115
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), number)
    return stream


def _lines(name: str, stream: Any) -> Iterator[str]:
    buffered = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
    try:
        text = io.TextIOWrapper(buffered, detect_encoding(buffered.peek()), errors="replace")
        with text:
            while line := text.readline(_LONGEST_LINE):
                if "\0" in line or len(line) == _LONGEST_LINE:
                    raise InputError(f"{name}: it is not a script. Give text, one command a line.")
                yield decode_text(line.removesuffix("\n").encode())
    except OSError as error:
        raise file_error(name, "read", error) from None


def run_script(out: Output, shell: Shell, script: Script) -> int:
    """Run a script, and return the exit code of the line that failed, or 0."""
    shell.prompts = False
    shell.json = out.json
    results: list[dict[str, Any]] = []
    code = 0
    last = 0  # the line of the last step that succeeded
    failure: dict[str, object] | None = None
    try:
        for step in script_steps(script.lines):
            code = _run_collecting(shell, step, results) if out.json else run_step(shell, step)
            sys.stdout.flush()
            if code:
                message = f"Stopped at {script.name}, line {step.line}."
                failure = {"line": step.line, "message": message}
                out.note(message, "red")
            if code or shell.ended:
                break
            last = step.line
    except (InputError, KeyboardInterrupt) as error:
        # Between two lines. Those before may have written.
        ran = f"The script had run up to line {last}." if last else "No line had run."
        if isinstance(error, InputError):
            code = error.exit_code
            message = f"{error} {ran}"
            out.error(message)
        else:
            code = INTERRUPTED
            message = f"Interrupted. {ran}"
            out.interruption(message)
        failure = {"line": None, "message": message}
    out.document({"ok": not code, "results": results, "failure": failure})
    return code


def _run_collecting(shell: Shell, step: ShellInput, results: list[dict[str, Any]]) -> int:
    """Run one input, and add its JSON document to the script's own."""
    raw = io.BytesIO()
    with redirect_stdout(io.TextIOWrapper(raw, "utf-8", "backslashreplace", write_through=True)):
        code = run_step(shell, step)
        text = raw.getvalue().decode(errors="replace")
    try:
        output = json.loads(text)
    except ValueError:
        output = {"text": text}  # as --help prints
    shown = hide_secrets(step.text)
    results.append({"line": step.line, "input": shown, "exit_code": code, "output": output})
    return code
