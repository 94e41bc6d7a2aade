"""Simulated devices for tests of the host."""

import threading

from nvmecopy.errors import TransportError
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.copy.lifecycle import Listener
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.run import prepare_run
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import is_survey_read
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.status import Status
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import Profile
from nvmecopy.sim.subsystem import Subsystem
from nvmecopy.transport.base import Response, Transport
from nvmecopy.transport.simulator import SimulatorTransport
from tests.traits import set_traits


def simulated(**profile):
    subsystem = Subsystem.throwaway(Profile(**profile))
    return Device(SimulatorTransport(subsystem.local_controller(), subsystem))


def lasting(*faults, **profile):
    """A device that a journal can be resumed on, and whose Copy takes 8 blocks."""
    device = simulated(fields={"mssrl": 4, "mcl": 8}, faults=faults, **profile)
    set_traits(device.transport, persistent=True)
    return device


def failing(command, nth, **more):
    return Fault("status", command=command, nth=nth, status=0x280, dnr=True, **more)


def data(device, slba, count, nsid=1):
    return read_blocks(device, device.namespace(nsid), slba, count).data


def spans(extents):
    return [(extent.slba, extent.count) for extent in extents]


class Heard(Listener):
    def __init__(self):
        self.said = []

    def say(self, text):
        self.said.append(text)


def run(device, *jobs, listener=None, **options):
    return prepare_run(device, jobs, CopyOptions(**options), listener).execute()


def is_the_jobs_own(request):
    """Whether it is an I/O command, and neither a journal's sample nor a Reservation Report."""
    looks_around = is_survey_read(request.sqe) or request.sqe[0] == Io.RESERVATION_REPORT
    return not request.admin and not looks_around


def opcodes_sent(device):
    """A list that grows by the opcode of each of a job's own commands."""
    sent = []

    def observe(request, _):
        if is_the_jobs_own(request):
            sent.append(request.sqe[0])

    device.observers.append(observe)
    return sent


class Echo(Transport):
    """Answers each command with its own bytes, and has only `execute`."""

    name, max_depth = "echo", 8

    def __init__(self):
        self.threads = set()

    def execute(self, request):
        self.threads.add(threading.current_thread())
        if request.sqe == b"lost":
            raise TransportError("The connection was lost.")
        return Response(Status(), data=request.sqe)

    def close(self):
        pass


class Batching(Transport, batches=True):
    """Gives a transport `submit` and `reap`. Each round ends up to three commands, newest first."""

    def __init__(self, inner):
        self.inner, self.outstanding, self.batches, self.deepest = inner, [], [], 0
        self.name, self.nsid, self.max_depth = inner.name, inner.nsid, inner.max_depth

    def execute(self, request):
        return self.inner.execute(request)

    def close(self):
        self.inner.close()

    def submit(self, batch):
        self.outstanding += batch
        self.batches.append(len(batch))
        self.deepest = max(self.deepest, len(self.outstanding))

    def reap(self, seconds):
        ended, self.outstanding = self.outstanding[:-4:-1], self.outstanding[:-3]
        return [(number, self._ending(request)) for number, request in ended]

    def _ending(self, request):
        try:
            return self.execute(request)
        except TransportError as error:
            return error
