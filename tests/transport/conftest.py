from contextlib import ExitStack

import pytest

from nvmecopy.host.device import Device
from nvmecopy.sim.subsystem import open_subsystem
from nvmecopy.transport.base import Options
from tests.protocol.helpers import TLS_KEY
from tests.transport.helpers import secured
from tests.transport.pci.fake_function import FakeFunction


@pytest.fixture(params=["sim", "tcp", "tcp with digests", "tls", "pci"])
def connect(request, tmp_path):
    """Opens a device over each transport, for the contract. It has the `subsystem` behind it."""

    def opened(profile="", timeout=None):
        name = tmp_path / "profile.yaml" if profile else ""
        if profile:
            name.write_text(profile)
        if request.param == "pci":
            subsystem = stack.enter_context(open_subsystem(str(name)))
            device = stack.enter_context(Device(FakeFunction(subsystem).open(timeout)))
            device.subsystem = subsystem
            return device
        options = Options(timeout, None, None, *["digests" in request.param] * 2)
        options = options._replace(tls_key=TLS_KEY if request.param == "tls" else None)
        served = secured(tls=options.tls_key, name=name)
        server = None if request.param == "sim" else stack.enter_context(served)
        url = server.url if server else f"sim:{name}"
        device = stack.enter_context(Device.open(url, options=options))
        device.subsystem = (server.fabric if server else device.transport).subsystem
        return device

    with ExitStack() as stack:
        yield opened
