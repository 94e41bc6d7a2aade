"""A second host, and a clock for late commands."""

from types import SimpleNamespace

from nvmecopy.host.device import Device
from nvmecopy.host.sharing import late_commands
from nvmecopy.host.signals import Stop
from nvmecopy.protocol.commands.reservations import (
    ReservationAcquire,
    ReservationKeys,
    ReservationRegister,
)
from nvmecopy.sim.commands import late
from nvmecopy.transport.simulator import SimulatorTransport

OTHER_ID = b"\xab" * 16


def other_host(subsystem, host_id=OTHER_ID):
    return Device(SimulatorTransport(subsystem.connect(host_id, nqn="nqn.lab"), subsystem))


def register(device, key=1, nsid=1):
    device.require(ReservationRegister(nsid=nsid), bytes(ReservationKeys(other=key)))


def reserve(device, rtype, key=1, nsid=1):
    register(device, key, nsid)
    device.require(ReservationAcquire(nsid=nsid, rtype=rtype), bytes(ReservationKeys(crkey=key)))


class Clock:
    """The time by which commands are late, and by which a job waits. Only a test moves it."""

    def __init__(self, monkeypatch):
        self.now, self.waited = 1e9, 0.0
        for module in (late, late_commands):
            monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: self.now))
        monkeypatch.setattr(Stop, "wait", lambda stop, seconds: self._wait(stop, seconds))

    def _wait(self, stop, seconds):
        self.now += seconds
        self.waited += seconds
        return stop.wanted
