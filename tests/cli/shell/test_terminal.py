"""The shell as a person meets it: keys in, a screen out."""

import signal
import sys

from nvmecopy.sim.faults.triggers import Fault
from tests.cli.screen import CTRL_C, CTRL_D, CTRL_L, CTRL_R, CTRL_U, ENTER, RIGHT, TAB, UP, Terminal
from tests.transport.helpers import serving

# A Copy to LBA 10001 of namespace 1, as xxd shows it. One row alone would be a completion.
DUMP = [
    "00000000: 1900 0000 0100 0000 0000 0000 0000 0000  ................",
    "00000010: 0000 0000 0000 0000 0000 0000 0000 0000  ................",
    "00000020: 0000 0000 0000 0000 1127 0000 0000 0000  .........'......",
    "00000030: 0000 0000 0000 0000 0000 0000 0000 0000  ................",
]


class Shell(Terminal):
    def __init__(self, folder, *arguments, **environment):
        argv = [sys.executable, "-m", "nvmecopy", "shell", *arguments]
        super().__init__(argv, folder, **environment)
        self.ready()

    def ready(self):
        self.until(lambda: self.typed.endswith("> ") and "|" in self.lines[-2])

    def wipe(self):
        self.send(CTRL_U + CTRL_L)
        self.until(lambda: self.screen.cursor.y == 0)
        self.ready()

    def run(self, line, *expected):
        self.send(line + ENTER)
        self.see(*expected)
        self.ready()

    @property
    def toolbar(self):
        return " ".join(" ".join(self.lines[-2:]).split())

    def style(self, word):
        return self.screen.buffer[self.screen.cursor.y][self.typed.rindex(word)]


def test_a_session_keeps_its_simulator_and_survives_errors(tmp_path):
    with Shell(tmp_path) as shell:
        assert shell.typed == "sim: ns1> "
        assert shell.toolbar == "throwaway simulator | sim: | ns 1: 512, no PI Nothing sent yet"
        shell.run("copy --range 7+1 -d 9000", "Copied 1 block")
        assert "Copy: Successful Completion (000h)" in shell.toolbar
        shell.run("cpy", "Did you mean 'copy'?")
        shell.run("read 'open", "ends inside quotes")
        shell.run("copy --raw -d 2000000 --range 0+1", "0 of 1 destination")
        assert "Copy: LBA Out of Range (080h" in shell.toolbar
        shell.wipe()
        shell.run("read -s 9000 -d block", "block")
        assert (tmp_path / "block").read_bytes().startswith(b"ns0001 lba %020d" % 7)
        shell.run("use 6", "Using namespace 6")
        assert shell.typed == "sim: ns6> "
        assert "ns 6: 4096+16, Type 1, 64b guard, STS 18" in shell.toolbar

        shell.run("connect sim:missing.img", "There is no connection now")
        assert shell.typed == "(not connected)> "
        shell.wipe()
        shell.run("copy -n 1 --range 0+1 -d 9000", "Error: There is no connection.")
        shell.run("connect -n 1", "Connected to sim:")
        shell.run("compare -s 9000 -d block", "Compare: Successful")

        shell.process.send_signal(signal.SIGINT)
        shell.send("half a line")
        shell.see("half a line")
        shell.send(CTRL_C)
        shell.ready()
        shell.send("sim serve --port 0" + ENTER)
        shell.see("nvme connect")
        shell.send(CTRL_C)
        shell.see("Stopped.")
        shell.ready()
        shell.send(CTRL_D)
        assert shell.exit_code() == 0


def test_completion_highlighting_and_history(tmp_path):
    (tmp_path / "my ranges.yaml").write_text("- {slba: 0, count: 8}")
    state = {"XDG_STATE_HOME": str(tmp_path / "state")}
    with Shell(tmp_path, **state) as shell:
        shell.send("cop" + TAB + "--dry")
        shell.see("copy --dry", "--dry-run Show the plan and change nothing.")
        shell.send(TAB + "--via h" + TAB + "--bogus -n " + TAB)
        shell.see("3 512+8, Type 1, 16b guard", "7 4096, no PI, zoned")
        assert shell.typed == "sim: ns1> copy --dry-run --via host --bogus -n "
        assert shell.style("copy").bold
        assert (shell.style("--via").fg, shell.style("--bogus").fg) == ("cyan", "red")
        shell.wipe()
        shell.run("load my" + TAB, "Draft: 1 range, 8 blocks")
        shell.run("dest 4321", "4321-4328")
        shell.send("quit" + ENTER)
        assert shell.exit_code() == 0
    assert "dest 4321" in (tmp_path / "state/nvmecopy/history").read_text()

    with Shell(tmp_path, **state) as shell:
        shell.send("des")
        shell.see("dest 4321")
        shell.send(RIGHT)
        shell.until(lambda: shell.typed.endswith("dest 4321"))
        shell.wipe()
        shell.send(CTRL_R + "rang")
        shell.see(r"load my\ ranges.yaml")
        shell.send(ENTER)  # takes the line, to be edited or entered
        shell.until(lambda: "search" not in shell.words)
        shell.run("", "Draft: 1 range")
        shell.wipe()
        shell.send(UP)
        shell.until(lambda: shell.typed.endswith("ranges.yaml "))


def test_pastes_are_taken_whole_whether_the_terminal_marks_them_or_not(tmp_path):
    (tmp_path / ".local").write_text("not a folder")
    with Shell(tmp_path) as shell:
        shell.see("The history will not be kept")
        for paste in (shell.paste, shell.send):
            shell.wipe()
            paste("\r\n".join(DUMP))
            shell.run("", "Copy (I/O 19h)", "sdlba 10001")
            assert "Completion" not in shell.words

            shell.wipe()
            paste("dest 500\rdrop 9\radd 0+8")
            shell.run("", "There is no range 9", "Stopped at line 2, before 1 more command.")
            assert "draft" not in shell.toolbar

            shell.wipe()
            paste("add 0+8\rconect sim:other\rsubmit")
            shell.run("", "Line 2:", "Did you mean 'connect'?", "None of the lines was run.")
            assert "draft" not in shell.toolbar

        shell.send("add 0+8 \\" + ENTER)
        shell.until(lambda: shell.typed == "")
        shell.run("16+8", "2 ranges, 16 blocks")


def test_a_real_device_asks_first_and_a_lost_connection_reopens(tmp_path):
    with serving() as server, Shell(tmp_path, server.url, "-n", "2") as shell:
        assert shell.typed.startswith("tcp://127.0.0.1:")
        assert "REAL DEVICE" in shell.toolbar
        shell.run("dest 9000" + ENTER + "add 0+8", "1 range, 8 blocks")
        shell.send("submit" + ENTER)
        shell.see("Go ahead? [y/N]")
        shell.send(CTRL_C)
        shell.see("Interrupted. Nothing was written.")
        shell.ready()

        server.fabric.drop_all()
        shell.run("plan", "is lost. 'connect' reopens it.")
        assert shell.typed.endswith("ns2 (lost)> ")
        assert "CONNECTION LOST" in shell.toolbar
        shell.wipe()
        shell.run("connect", "Using namespace 2")
        server.fabric.subsystem.inject(Fault("status", status=0x280, dnr=True))
        shell.send("submit" + ENTER)
        shell.see("Go ahead? [y/N]")
        shell.run("y", "Error:")
        assert "Copy: Write Fault (280h, DNR)" in shell.toolbar
