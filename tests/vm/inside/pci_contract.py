"""A pytest plug-in that points the transport contract at the guest's controller, under VFIO."""

from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import Write
from nvmecopy.sim.storage.media import pattern
from nvmecopy.transport.base import Options, Request

NAME = Path("/run/pci").read_text().strip()


@pytest.fixture(scope="session")
def _patterned():
    """The contract expects namespace 6 to start as the simulator's does."""
    with Device.open(NAME) as device:
        for slba in range(0, 256, 64):
            blocks = pattern(6, device.namespace(6).format, slba, 64)
            write = bytes(Write(nsid=6, slba=slba, nlb=63))
            assert device.execute(Request(write, False, blocks.data, blocks.metadata)).status.ok


@pytest.fixture
def connect(_patterned):
    def opened(profile="", timeout=None):
        device = stack.enter_context(Device.open(NAME, options=Options(timeout)))
        device.subsystem = SimpleNamespace(inject=lambda _: pytest.skip("QEMU injects no faults"))
        return device

    with ExitStack() as stack:
        yield opened
