"""A second host, and an administrator."""

from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.reservations import (
    ReservationAcquire,
    ReservationKeys,
    ReservationRegister,
)
from nvmecopy.transport.simulator import SimulatorTransport

OTHER_ID = b"\xab" * 16


def other_host(subsystem, host_id=OTHER_ID):
    return Device(SimulatorTransport(subsystem.connect(host_id, nqn="nqn.lab"), subsystem))


def register(device, key=1, nsid=1):
    device.require(ReservationRegister(nsid=nsid), bytes(ReservationKeys(other=key)))


def reserve(device, rtype, key=1, nsid=1):
    register(device, key, nsid)
    device.require(ReservationAcquire(nsid=nsid, rtype=rtype), bytes(ReservationKeys(crkey=key)))
