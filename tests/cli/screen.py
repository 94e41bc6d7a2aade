"""A program in a real pseudo-terminal, and what a person would see of it."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time

import pyte
import pytest

pty = pytest.importorskip("pty")
termios = pytest.importorskip("termios")

ENTER, TAB, UP, RIGHT = "\r", "\t", "\x1b[A", "\x1b[C"
CTRL_C, CTRL_D, CTRL_L, CTRL_R, CTRL_U = "\x03", "\x04", "\x0c", "\x12", "\x15"

_PATIENCE = 30  # seconds, spent only when a test fails
# Gives the new session its controlling terminal, without which Ctrl-C would send no signal.
_LAUNCH = "import os, sys; os.login_tty(os.dup(0)); os.execvp(sys.argv[1], sys.argv[1:])"


class Terminal:
    def __init__(self, argv, folder, rows=60, **environment):
        self._master, slave = pty.openpty()
        termios.tcsetwinsize(slave, (rows, 80))
        self.screen = pyte.Screen(80, rows)
        self.screen.write_process_input = self.send  # answers "where is the cursor?"
        self._stream = pyte.ByteStream(self.screen)
        inherited = {k: v for k, v in os.environ.items() if k in ("PATH", "PYTHONPATH")}
        settings = {"HOME": str(folder), "TERM": "xterm", "LC_ALL": "C.UTF-8", **environment}
        self.process = subprocess.Popen(
            [sys.executable, "-S", "-c", _LAUNCH, *map(str, argv)],
            stdin=slave,
            cwd=folder,
            env=inherited | settings,
        )
        os.close(slave)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGKILL)
        self.process.wait()
        os.close(self._master)

    def send(self, keys):
        os.write(self._master, keys.encode())

    def paste(self, text):
        self.send(f"\x1b[200~{text}\x1b[201~")

    @property
    def lines(self):
        rows = (self.screen.buffer[y] for y in range(self.screen.lines))
        return ["".join(row[x].data for x in range(80)).rstrip() for row in rows]

    @property
    def words(self):
        """The screen, however its lines are wrapped."""
        return " ".join(" ".join(self.lines).split())

    @property
    def typed(self):
        """The cursor's line, up to the cursor."""
        cursor = self.screen.cursor
        return self.lines[cursor.y].ljust(80)[: cursor.x]

    def until(self, condition):
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            assert time.monotonic() < deadline, "\n".join(filter(None, self.lines))
            with contextlib.suppress(OSError):  # the program has ended
                wait = 0.05
                while select.select([self._master], [], [], wait)[0]:
                    self._stream.feed(os.read(self._master, 1 << 16))
                    wait = 0.005

    def see(self, *texts):
        self.until(lambda: all(text in self.words for text in texts))

    def exit_code(self):
        self.until(lambda: self.process.poll() is not None)
        return self.process.returncode
