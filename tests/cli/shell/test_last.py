import pytest

from nvmecopy.cli.main import run
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.shell.lines import ShellInput, run_step
from nvmecopy.cli.shell.state import Shell
from nvmecopy.transport.base import Options

ACROSS = "copy --range 2:0+8 -d 9000 --verify"


@pytest.fixture
def shell():
    """As at the prompt, where a failure ends nothing."""
    with Shell() as opened:
        opened.connect(Output(), "sim:", None, Options())
        opened.enter = lambda *lines: [run_step(opened, ShellInput(1, line)) for line in lines]
        yield opened


@pytest.mark.parametrize(
    ("lines", "fields"),
    [
        ([ACROSS], {"opcode": 0x19, "format": 2, "sdlba": 9000}),
        ([ACROSS, "caps", "use 2", ACROSS + " --dry-run", "last"], {"opcode": 0x19}),
        ([ACROSS + " --via host"], {"opcode": 1, "slba": 9000}),
        (["copy --range 0+2000 -d 9000"], {"opcode": 0x19, "sdlba": 10024}),
        (["id-ns -n 3"], {"opcode": 6, "cns": 0, "nsid": 3}),
        (["id-ctrl"], {"opcode": 6, "cns": 1}),
        (["host-behavior --cdfe 2"], {"opcode": 9, "fid": 0x16}),
        (["passthru --admin -O 0xa --cdw10 7"], {"opcode": 0xA, "fid": 7}),
        (["flush", "read sim:tp4065 -s 5"], {"opcode": 2, "slba": 5}),
    ],
)
def test_last_is_the_command_that_the_user_meant(outputs, lines, fields):
    [record] = outputs(*lines, "last")[-1]["records"]
    assert {key: record["command"][key] for key in fields} == fields
    assert record["completion"]["status"] == 0
    assert record["findings"] == []


def test_all_shows_the_housekeeping_too(outputs):
    opcodes = [each["command"]["opcode"] for each in outputs(ACROSS, "last --all")[-1]["records"]]
    assert [opcode for opcode in opcodes if opcode in (9, 0x19)] == [9, 0x19, 9]


@pytest.mark.parametrize("order", ["big", "little"])
def test_tags_are_split_as_they_were_sent(script, order):
    line = f"copy -n 6 --range 16+1 -d 9000 --raw -F 1 -R 0x1234 --tag-order {order}"
    assert "0x1234" in script(line, "last").out.partition("Source ranges")[2]


def test_a_failure_is_not_hidden_by_what_follows_it(shell):
    assert shell.enter("sim fault status --status 0x281 --dnr", ACROSS) == [0, 1]
    assert shell.last.meant.outcome == "Copy: Unrecovered Read Error (281h, DNR)"


def test_failed_housekeeping_that_stops_a_line_is_shown(shell):
    shell.enter("flush", "sim fault status --status 6 --command set-features", ACROSS)
    assert shell.last.meant.outcome.startswith("Set Features: Internal Error")


def test_a_throwaway_simulator_keeps_its_blocks_through_a_power_loss(shell, tmp_path):
    shell.enter(f"read -s 3 -d {tmp_path}/block", "copy --range 3+1 -d 8000")
    assert shell.enter("sim fault power-loss", ACROSS, "flush") == [0, 3, 3]
    assert shell.lost
    assert shell.enter("last", "connect", f"compare -s 8000 -d {tmp_path}/block") == [0, 0, 0]
    assert not shell.lost


def test_a_timeout_is_not_a_lost_connection(shell):
    assert shell.enter("connect sim: --timeout 5", "sim fault delay --ms 50", ACROSS) == [0, 0, 3]
    assert not shell.lost


@pytest.mark.parametrize("connect", ["sim:missing.img", "sim: -n 99", "sim: --bogus", "'open"])
def test_after_a_failed_connect_nothing_runs_anywhere(shell, connect, monkeypatch, tmp_path):
    run(["sim", "create", f"{tmp_path}/lab.img"])
    monkeypatch.setenv("NVMECOPY_DEVICE", f"sim:{tmp_path}/lab.img")
    assert shell.enter("dest 500", "add 0+8", f"connect {connect}")[-1]
    lines = ["submit", "submit --raw", "list", "flush -n 1", "use 1", "sim reset", "conform"]
    assert shell.enter(*lines) == [3] * len(lines)
    assert shell.enter("connect", "submit") == [0, 0]


def test_the_formats_on_offer_follow_a_format_command(shell):
    assert shell.enter("format -n 2 -b 4096") == [0]
    assert shell.formats[2] == "4096, no PI"
