"""Wrapping the simulator to change its behaviour, and running cases on it."""

from contextlib import contextmanager

from nvmecopy.conform.run import choose, run
from nvmecopy.conform.scratch import survey
from nvmecopy.host.device import Device
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.protocol.commands.copy import Copy, decode_ranges
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.entries import Cqe
from nvmecopy.sim.controller import Reply
from nvmecopy.sim.profiles.model import DEFAULT_NAMESPACES, NamespaceProfile, Profile
from nvmecopy.sim.subsystem import Subsystem
from nvmecopy.transport.simulator import SimulatorTransport

LIMITS = {"mssrl": 8, "mcl": 20, "msrc": 5}
SMALL = Profile(
    fields=LIMITS,
    namespaces=[*DEFAULT_NAMESPACES, NamespaceProfile(8, format=DEFAULT_NAMESPACES[2].format)],
)


def answer(status=0, dw0=0):
    dnr = 0x4000 if status else 0
    return Reply(bytes(Cqe(sf=status | dnr, dw0=dw0)))


def status_of(reply):
    return Cqe.decode(reply.cqe).status.code


class Wrapper:
    """Hands each Copy to `on_copy(self, copy, ranges)`, and everything else straight on."""

    lies = ()  # those that a simulated controller owns up to

    def __init__(self, inner, on_copy=None, on_reply=None):
        self.inner, self.on_copy, self.on_reply = inner, on_copy, on_reply

    def execute(self, sqe, *, admin, data=b"", metadata=b"", timeout=None):
        if not admin and sqe[0] == 0x19 and self.on_copy:
            copy, self.data = Copy.decode(sqe), data
            return self.on_copy(self, copy, list(decode_ranges(copy, data)))
        reply = self.inner.execute(sqe, admin=admin, data=data, metadata=metadata)
        return self.on_reply(sqe, admin, reply) if self.on_reply else reply

    def close(self):
        self.inner.close()

    def send(self, command, data=b"", metadata=b""):
        return self.inner.execute(bytes(command), admin=command.ADMIN, data=data, metadata=metadata)

    def copy(self, copy, ranges):
        return self.send(copy.replace(nr=len(ranges) - 1), b"".join(map(bytes, ranges)))

    def one_by_one(self, copy, ranges):
        """Each range as a command of its own, with the command's tags unchanged."""
        for index, source in enumerate(ranges):
            if status := status_of(self.copy(copy, [source])):
                return answer(status, index)
            copy = copy.replace(sdlba=copy.sdlba + source.count)
        return answer()

    def rewrite(self, nsid, lba, change):
        block = self.send(Read(nsid=nsid, slba=lba))
        self.send(Write(nsid=nsid, slba=lba), *change(block.data, block.metadata))


@contextmanager
def opened(bug=None, profile=SMALL):
    with Subsystem.throwaway(profile) as subsystem:
        controller = subsystem.local_controller()
        with Device(SimulatorTransport(bug(controller) if bug else controller)) as device:
            yield device


def conform(device, *patterns, scratch=(), count=0, seed=0, strict=False, **allowed):
    setup = survey(device, [parse_range(text) for text in scratch])._replace(**allowed)
    cases = choose(setup, patterns, count, seed)
    return run(device, setup, cases, strict=strict, all_cases=not patterns)


def named(report, result):
    return {each.name: each for each in report.results if each.result == result}


def turning(wrapper, copy, ranges, old, new):
    reply = wrapper.copy(copy, ranges)
    return answer(new, Cqe.decode(reply.cqe).dw0) if status_of(reply) == old else reply


def flaws(report):
    return {
        each.name: each.observed for each in report.results if each.result != "pass" or each.warning
    }


def failures(report):
    return {name: each.observed for name, each in named(report, "fail").items()}


def warnings(report):
    return {each.name: each for each in report.results if each.warning}
