"""The prompt, the toolbar, the history, and the loop that nothing but `exit` ends."""

from __future__ import annotations

import os
import re
import shutil
import signal
import sys
from collections.abc import Iterable
from contextlib import suppress

from prompt_toolkit import PromptSession
from prompt_toolkit.auto_suggest import AutoSuggestFromHistory
from prompt_toolkit.formatted_text import StyleAndTextTuples
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.output import create_output
from prompt_toolkit.styles import Style

from nvmecopy import __version__
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.shell.editing import ShellCompleter, ShellLexer
from nvmecopy.cli.shell.keys import key_bindings
from nvmecopy.cli.shell.lines import entry_steps, run_step
from nvmecopy.cli.shell.state import Shell
from nvmecopy.errors import InputError, file_error
from nvmecopy.files import state_folder
from nvmecopy.host.signals import handling
from nvmecopy.text.encoding import decode_text, printable
from nvmecopy.text.redaction import hide_secrets
from nvmecopy.text.wording import plural

_LONGEST_KEPT = 4096  # characters of one entry in the history file
_PROMPT_NAME = 28

_STYLE = Style.from_dict(
    {
        "simulated": "ansigreen bold",
        "real": "ansired bold",
        "command": "bold",
        "option": "ansicyan",
        "mistake": "ansired underline",
        "number": "ansimagenta",
        "comment": "ansibrightblack",
        "alarm": "ansired bold",
    }
)


class _History(FileHistory):
    """The history file, which keeps no secret. A full disk costs the history, not the session."""

    def load_history_strings(self) -> Iterable[str]:
        with suppress(OSError):
            return super().load_history_strings()
        return []

    def append_string(self, string: str) -> None:
        super().append_string(hide_secrets(string))

    def store_string(self, string: str) -> None:
        if len(string) <= _LONGEST_KEPT:
            with suppress(OSError, UnicodeError):
                super().store_string(string)


def _history(out: Output) -> History:
    path = os.path.join(state_folder(), "history")
    try:
        os.makedirs(os.path.dirname(path), mode=0o700, exist_ok=True)
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))
    except OSError as error:
        out.warn(f"The history will not be kept. {file_error(path, 'write', error)}")
        return InMemoryHistory()
    return _History(path)


def _shortened(name: str, room: int) -> str:
    """Shorten a device's name, keeping its ends, which hold the host and the serial number."""
    name = printable(name).replace("\n", " ")
    if len(name) <= room:
        return name
    tail = (room - 3) // 3
    return f"{name[: room - 3 - tail]}...{name[-tail:]}"


def _prompt(shell: Shell) -> StyleAndTextTuples:
    name = re.sub(r"(://[^/]+)/.*", r"\1", shell.device.name)
    nsid = "" if shell.nsid is None else f" ns{shell.nsid}"
    lost = " (lost)" if shell.lost and shell.connected else ""
    style = "class:real" if shell.device.transport.traits.real else "class:simulated"
    return [(style, _shortened(name, _PROMPT_NAME) + nsid + lost), ("", "> ")]


def _toolbar(shell: Shell) -> StyleAndTextTuples:
    transport = shell.device.transport
    width = shutil.get_terminal_size().columns
    kind = "simulator" if transport.traits.persistent else "throwaway simulator"
    if not shell.connected:
        kind = "NO DEVICE"
    elif shell.lost:
        kind = "CONNECTION LOST"
    elif transport.traits.real:
        kind = "REAL DEVICE"
    namespace = "no namespace"
    if shell.nsid is not None:
        namespace = f"ns {shell.nsid}: {shell.formats.get(shell.nsid) or 'format unknown'}"
    name = _shortened(transport.name, max(width - len(kind + namespace) - 8, 16))
    meant = shell.last.meant
    count = len(shell.draft.job.ranges)
    return [
        ("class:alarm" if kind.isupper() else "", f" {kind} "),
        ("", f"| {name} | {namespace}\n"),
        (
            "class:alarm" if meant and meant.failed else "",
            f" {meant.outcome if meant else 'Nothing sent yet'} ",
        ),
        ("", f"| draft: {plural(count, 'range')}" if count else ""),
    ]


def interact(shell: Shell) -> None:
    out = Output()
    out.note(f"nvmecopy {__version__}. 'help' lists the commands, Tab completes, Ctrl-D leaves.")
    reader: PromptSession[str] = PromptSession(
        lambda: _prompt(shell),
        bottom_toolbar=lambda: _toolbar(shell),
        completer=ShellCompleter(shell),
        lexer=ShellLexer(),
        history=_history(out),
        auto_suggest=AutoSuggestFromHistory(),
        key_bindings=key_bindings(),
        style=_STYLE,
        enable_suspend=True,
        reserve_space_for_menu=6,
        output=create_output(always_prefer_tty=True),
    )
    # At the prompt Ctrl-C is a key. As a signal it must reach only a running command.
    with handling(lambda *_: None, signal.SIGINT), suppress(EOFError):
        while not shell.ended:
            with suppress(KeyboardInterrupt):
                text = reader.prompt(handle_sigint=False)
                with handling(signal.default_int_handler, signal.SIGINT):
                    _run_entry(shell, out, text)


def _run_entry(shell: Shell, out: Output, text: str) -> None:
    try:
        steps = entry_steps(decode_text(text.encode(errors="replace")))
        for done, step in enumerate(steps, 1):
            code = run_step(shell, step)
            sys.stdout.flush()
            if code and done < len(steps):
                left = plural(len(steps) - done, "more command")
                out.note(f"Stopped at line {step.line}, before {left}.", "red")
            if code or shell.ended:
                return
    except InputError as error:
        out.error(str(error))
    except BrokenPipeError:
        raise  # nobody reads the results any more
    except Exception as error:
        # The draft and a throwaway simulator's blocks are worth more than a traceback.
        out.error(f"The command ended unexpectedly: {type(error).__name__}: {error}")
