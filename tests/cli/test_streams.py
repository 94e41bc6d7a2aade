"""Standard output and error that cannot be written."""

import os
import subprocess
import sys

import pytest

NVMECOPY = [sys.executable, "-m", "nvmecopy"]
FAILING_COPY = "copy --raw --range 0+1 -d 2000000"

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")


def run(line, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    return subprocess.run([*NVMECOPY, *line.split()], text=True, **streams)


@pytest.fixture(autouse=True)
def _buffered(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)


@pytest.fixture
def full():
    with open("/dev/full", "w") as stream:
        yield stream


@pytest.mark.parametrize("line", ["copy --help", "read --count 1000"])
def test_a_closed_pipe_ends_quietly(line):
    reader, writer = os.pipe()
    os.close(reader)
    result = run(line, stdout=writer)
    os.close(writer)
    assert result.returncode == 141
    assert "Error" not in result.stderr


@pytest.mark.parametrize("line", ["completion fish", "read", "copy --range 0+1 -d 9 -o json"])
def test_a_full_disk_is_one_clear_error(line, full):
    result = run(line, stdout=full)
    assert result.returncode == 3
    assert result.stderr.count("Error") == 1
    assert "Cannot write standard output: No space left on device." in result.stderr


def test_a_full_disk_does_not_hide_what_the_device_said(full):
    result = run(FAILING_COPY, stdout=full)
    assert result.returncode == 1
    assert "LBA Out of Range" in result.stderr
    assert "Cannot write standard output" in result.stderr


def test_a_script_stops_when_its_output_is_lost(full, tmp_path):
    result = run("shell", stdout=full, input="use 2\nread -d later\n", cwd=tmp_path)
    assert result.returncode == 3
    assert not (tmp_path / "later").exists()


def test_lost_messages_do_not_stop_a_command(full):
    result = run("copy --range 0+1 -d 9", stderr=full)
    assert (result.returncode, "Copied 1 block" in result.stdout) == (0, True)


def test_closed_streams_are_no_error():
    shell = ["sh", "-c", '"$@" <&- >&- 2>&-', "sh"]
    assert subprocess.run([*shell, *NVMECOPY, "flush"]).returncode == 0
