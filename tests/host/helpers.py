"""Simulated devices for tests of the host."""

from nvmecopy.host.copy.prepare import prepare
from nvmecopy.host.copy.run import Listener, Run, RunOptions
from nvmecopy.host.device import Device
from nvmecopy.sim.profiles.model import Profile
from nvmecopy.sim.subsystem import Subsystem
from nvmecopy.transport.simulator import SimulatorTransport


def simulated(**profile):
    subsystem = Subsystem.throwaway(Profile(**profile))
    return Device(SimulatorTransport(subsystem.local_controller(), subsystem))


class Heard(Listener):
    def __init__(self):
        self.said = []

    def say(self, text):
        self.said.append(text)


def run(device, *jobs, via="offload", listener=None, **settings):
    plans = prepare(device, jobs, via=via)
    settings = RunOptions(fall_back=via == "auto", **settings)
    return Run(device, plans, settings, listener or Listener()).execute()


def opcodes_sent(device):
    """A list that grows by each I/O command's opcode."""
    sent = []
    device.observers.append(lambda r, _: None if r.admin else sent.append(r.sqe[0]))
    return sent
