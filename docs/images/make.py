"""Make the README's pictures from what nvmecopy really prints in a terminal.

Run it from the top of the repository, with the "test" extra, on a quiet machine:

    python -m docs.images.make [shell] [bench]
"""

import io
import itertools
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from rich.console import Console
from rich.style import Style
from rich.terminal_theme import MONOKAI
from rich.text import Text

from tests.cli.screen import ENTER, TAB, Terminal

NVMECOPY = [sys.executable, "-m", "nvmecopy"]
SHELL_LINES = ["dest 3:10001", "add 1:101+50 2:2300-2399", "submit --verify"]
BENCH = "bench -n 1 --scratch 1:0+65536 --blocks 8,128 --ranges 1,8 --queue-depth 8 --yes"

# rich's own template loads a font from the web.
TEMPLATE = """\
<svg viewBox="0 0 {width} {height}" width="720" xml:space="preserve" xmlns="http://www.w3.org/2000/svg">
<style>
text {{ font-family: "DejaVu Sans Mono", Menlo, Consolas, monospace; font-size: {char_height}px }}
.{unique_id}-title {{ font-size: 17px }}
{styles}
</style>
<defs>{lines}</defs>
{chrome}
<g transform="translate({terminal_x}, {terminal_y})">{backgrounds}{matrix}</g>
</svg>
"""


def colour(name):
    """Turn pyte's name of a colour into rich's."""
    if name == "default":
        return None
    if set(name) <= set("0123456789abcdef"):
        return f"#{name}"
    return name.replace("brown", "yellow").replace("bright", "bright_")


def style_of(cell):
    return Style(
        color=colour(cell.fg), bgcolor=colour(cell.bg), bold=cell.bold, reverse=cell.reverse
    )


def save(terminal, name, title, heading="", first_row=0):
    """Write the screen from `first_row` as NAME.svg, with each run of empty rows cut to one."""
    text, lines = Text(heading), terminal.lines
    for y, line in enumerate(lines[first_row:], first_row):
        if not line and not (lines[y - 1] and any(lines[y:])):
            continue
        row = (terminal.screen.buffer[y][x] for x in range(80))
        for style, cells in itertools.groupby(row, style_of):
            text.append("".join(cell.data for cell in cells), style)
        text.append("\n")
    console = Console(record=True, width=80, file=io.StringIO())
    console.print(text, end="")
    svg = console.export_svg(title=title, theme=MONOKAI, code_format=TEMPLATE, unique_id=name)
    Path(__file__).with_name(f"{name}.svg").write_text(svg, encoding="utf-8")


def shell(folder):
    with Terminal([*NVMECOPY, "shell"], folder, rows=40) as terminal:

        def at_prompt():
            return terminal.typed.endswith("> ") and "|" in terminal.lines[-2]

        terminal.until(at_prompt)
        for line in SHELL_LINES:
            terminal.send(line)
            terminal.see(line)
            terminal.send(ENTER)
            terminal.until(at_prompt)
        terminal.see("Verified")
        terminal.send("read --s" + TAB)
        terminal.see("--show-pi")
        save(terminal, "shell", "nvmecopy shell")


def bench(folder):
    serve = [*NVMECOPY, "sim", "serve", "--port", "0"]
    with subprocess.Popen(serve, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            url = server.stdout.readline().decode().strip()
            with Terminal(
                [*NVMECOPY, *shlex.split(BENCH)], folder, NVMECOPY_DEVICE=url
            ) as terminal:
                if terminal.exit_code():
                    sys.exit("\n".join(filter(None, terminal.lines)))
                title = (
                    f"Run on the simulator over loopback TCP, {os.cpu_count()} cores: not a drive"
                )
                typed = BENCH.replace(" --queue-depth", " \\\n    --queue-depth")
                # The rows before the table name this machine and the server's address.
                table = terminal.lines.index("Within namespace 1")
                save(terminal, "bench", title, f"$ nvmecopy {typed}\n...\n", table)
        finally:
            server.terminate()


if __name__ == "__main__":
    pictures = {"shell": shell, "bench": bench}
    for name in sys.argv[1:] or pictures:
        with tempfile.TemporaryDirectory() as folder:
            pictures[name](folder)
