"""A pytest plug-in that points the transport contract at NVMECOPY_DEVICE, in the guest."""

import os
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import Write
from nvmecopy.sim.storage.media import pattern
from nvmecopy.transport.base import Options, Request

NAME = os.environ["NVMECOPY_DEVICE"]
INTERFACES = [None] if NAME.startswith("pci:") else ["io_uring", "ioctl"]


@pytest.fixture(scope="session")
def _patterned():
    """The contract expects namespace 6 to start as the simulator's does."""
    with Device.open(NAME) as device:
        for slba in range(0, 256, 64):
            blocks = pattern(6, device.namespace(6).format, slba, 64)
            write = bytes(Write(nsid=6, slba=slba, nlb=63))
            assert device.execute(Request(write, False, blocks.data, blocks.metadata)).status.ok


@pytest.fixture(params=INTERFACES)
def connect(_patterned, request, monkeypatch):
    monkeypatch.setenv("NVMECOPY_NO_IO_URING", "1" if request.param == "ioctl" else "")

    def opened(profile="", timeout=None):
        device = stack.enter_context(Device.open(NAME, options=Options(timeout)))
        assert device.transport.traits.kernel_interface == request.param
        device.subsystem = SimpleNamespace(inject=lambda _: pytest.skip("QEMU injects no faults"))
        return device

    with ExitStack() as stack:
        yield opened
