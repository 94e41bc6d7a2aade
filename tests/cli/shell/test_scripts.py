import subprocess
import sys
from pathlib import Path

import pytest

from nvmecopy.cli.main import COMMANDS
from nvmecopy.cli.shell.lines import arguments, entry_steps, script_steps
from nvmecopy.cli.shell.registry import OWN, registry
from nvmecopy.errors import InputError
from tests.helpers import CAPTURES

SHELL = [sys.executable, "-m", "nvmecopy", "shell"]


def test_every_command_is_in_the_shell_under_its_own_name():
    outside = {name for names in COMMANDS.values() for name in names}
    own = {name for names in OWN.values() for name in names}
    assert not own & outside
    assert set(registry.places) == (outside | own) - {"shell"}
    assert all(registry.load(name).name == name for name in registry.places)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("copy --raw -d 2000000 --range 0+1", 1),
        ("copy --range 0+8 -d 4", 2),
        ("connect sim:missing.img", 3),
        ("connect ''", 2),
        ("use 99", 2),
        ("ad 10", 2),
        ("shell", 2),
        ("read > file", 2),
        ("write -d -", 2),
        ("copy --ranges - -d 500", 2),
        ("decode", 2),
    ],
)
def test_a_script_stops_at_the_first_failure_with_its_code(script, line, code):
    result = script("# a comment", "", line, "read -d later")
    assert result.code == code
    assert result.err.endswith("Stopped at standard input, line 3.\n")
    assert not Path("later").exists()


def test_exit_ends_a_script_well(script):
    assert script("exit", "nonsense").code == 0


def test_json_is_one_document_on_failure_too(script):
    document = script("use 2", "caps -h", "0x4183", "use 99", "use 3", flags="-o json").json
    assert (document["ok"], document["failure"]["line"]) == (False, 4)
    assert [each["exit_code"] for each in document["results"]] == [0, 0, 0, 2]
    assert document["results"][2]["output"]["records"][0]["completion"]["status"] == 0x183


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_script_saved_on_windows_reads_the_same(script, encoding):
    Path("steps").write_bytes("dest 500\r\nadd 0+8 \\\r\n  16+8\r\n".encode(encoding))
    assert "2 ranges, 16 blocks, to LBAs 500-515" in script(flags="--script steps").out


def test_a_missing_or_binary_script_is_refused(script):
    assert "steps: cannot read it" in script(flags="--script steps").err
    assert "not a script" in script(flags=f"--script {CAPTURES / 'id-ctrl.bin'}").err


def test_with_a_script_file_standard_input_is_the_commands(script):
    Path("steps").write_text("copy --ranges - -d 500")
    assert "Copied 3 blocks" in script("- {slba: 0, count: 3}", flags="--script steps").out


def test_a_program_can_converse_and_no_command_eats_its_lines(tmp_path):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(SHELL, text=True, cwd=tmp_path, **pipes) as shell:
        print("use 2", file=shell.stdin, flush=True)
        assert shell.stdout.readline().startswith("Using namespace 2")
        # More than a buffer holds, so that some of it is still in the pipe.
        out, err = shell.communicate(
            "pi crc /dev/stdin\n" + "add 0+1\n#" + "x" * 20_000 + "\nuse 3"
        )
    assert ("Using namespace 3" in out, shell.returncode) == (True, 0), err


def test_a_piped_script_that_runs_to_its_end_exits_cleanly(tmp_path):
    result = subprocess.run(SHELL, input="use 2\n", text=True, cwd=tmp_path, capture_output=True)
    assert (result.returncode, "Traceback" in result.stderr) == (0, False)


def test_the_simulator_keeps_features_and_blocks_between_lines(outputs):
    found = outputs("host-behavior --cdfe 2", "nvmecopy host-behavior", "use 4", "id-ns")
    assert found[1]["cdfe"] == 4
    assert found[3]["lbafs"][found[3]["flbas"] & 15]["ds"] == 12


def test_the_environment_names_only_the_first_device(script, nvmecopy, monkeypatch):
    nvmecopy("sim create lab.img")
    monkeypatch.setenv("NVMECOPY_DEVICE", "sim:lab.img")
    found = script("copy --range 0+1 -d 50", "connect sim:", "copy --range 0+1 -d 50").out
    assert found.index("on sim:lab.img\n") < found.index("on sim:\n")


def test_a_connection_option_on_an_open_connection_is_not_dropped_silently(script):
    assert "Give them to 'connect'" in script("flush --timeout 5").err


def test_help_explains_any_command(script):
    assert "Build a copy step by step:" in script("help").out
    assert script("help sim fault").out.startswith("Usage: sim fault ")
    assert "Did you mean 'fault'?" in script("help sim falt").err
    assert "Try 'add --help'" in script("add").err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("nvmecopy read -d 'a b'  # it's a comment", ["read", "-d", "a b"]),
        (r"save a\ b#c", ["save", "a b#c"]),
        ('save "x;y"', ["save", "x;y"]),
        ("save ~/x", ["save", str(Path.home() / "x")]),
        ("save '~/x'", ["save", "~/x"]),
        ("quit", ["exit"]),
    ],
)
def test_words_are_split_as_in_a_posix_shell(line, words):
    assert arguments(line) == words


@pytest.mark.parametrize("name", ["dmesg.txt", "ftrace.txt", "nvme-cli-verbose.txt"])
def test_a_pasted_capture_is_one_dump(name):
    text = (CAPTURES / name).read_text()
    assert entry_steps(text) == [(1, text, True)]


@pytest.mark.parametrize("text", ["opcode : 19\nformat\nflush", "0x4183\nwrite-zeroes -Z"])
def test_commands_inside_a_dump_are_not_run(text):
    assert [step.dump for step in entry_steps(text)] == [True]


@pytest.mark.parametrize("text", ["flush\n0x4183", "conect x\nsubmit", "use 2\nformat = x y"])
def test_a_mixture_is_refused_whole(text):
    with pytest.raises(InputError, match="None of the lines was run"):
        entry_steps(text)


def test_a_dump_may_follow_the_word_decode():
    row = " ".join(["00"] * 16)
    assert entry_steps(f"decode {row}\n{row}") == [(1, f"{row}\n{row}", True)]
    [step] = entry_steps(f"decode ranges -v\n{row}\n{row}")
    assert arguments(step.text) == ["decode", "ranges", "-v", f"\n{row}\n{row}"]


def test_a_dump_in_a_script_ends_at_the_first_other_line():
    row = " ".join(["00"] * 16)
    steps = list(script_steps([row, row, "", row, "conect x"]))
    assert steps == [(1, f"{row}\n{row}", True), (4, row, True), (5, "conect x", False)]
