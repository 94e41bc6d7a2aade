import subprocess
import sys

from tests.helpers import ROOT

CTRL_C_WHILE_IMPORTING = """
import runpy, sys
class Interrupting:
    def find_spec(self, name, *_):
        if name == "click":
            raise KeyboardInterrupt
sys.meta_path.insert(0, Interrupting())
runpy.run_module("nvmecopy", run_name="__main__")
"""


def test_ctrl_c_during_start_up_is_quiet():
    command = [sys.executable, "-c", CTRL_C_WHILE_IMPORTING]
    result = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert (result.returncode, result.stderr) == (130, b"")


WITHOUT_UNIX_MODULES = """
import importlib, os, pathlib, sys
del os.uname
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pwd", "resource", "termios"]))
for path in pathlib.Path("nvmecopy").rglob("[a-z]*.py"):
    if "ioctl" not in path.parts:
        importlib.import_module(".".join(path.with_suffix("").parts))
"""


def test_only_the_ioctl_transport_needs_linux():
    subprocess.run([sys.executable, "-c", WITHOUT_UNIX_MODULES], cwd=ROOT, check=True)


LOADED_BY_A_COPY = """
import sys
from nvmecopy.cli.main import run
assert run(["copy", "--ranges", "examples/ranges.yaml"]) == 0
print(*sys.modules)
"""


LOADED_FOR_PACKETS = """
import sys
from nvmecopy.cli.main import run
assert run(["decode", "tests/data/captures/nvme-tcp.pcap"]) == 0
assert "nvmecopy.capture.forms.base" not in sys.modules
"""


def test_decoding_packets_loads_no_text_form():
    subprocess.run([sys.executable, "-c", LOADED_FOR_PACKETS], cwd=ROOT, check=True)


def test_a_plain_copy_loads_no_other_command_or_transport_and_not_rich():
    command = [sys.executable, "-c", LOADED_BY_A_COPY]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = {name.removeprefix("nvmecopy.") for name in result.stdout.splitlines()[-1].split()}
    commands = {name.split(".")[2] for name in loaded if name.startswith("cli.commands.")}
    assert commands == {"copy"}
    assert not loaded & {"rich", "capture", "transport.tcp.controller", "transport.pci.controller"}
