"""The same seeded raw commands on the simulator and on QEMU. Prints a JSON report.

A command is legal but for at most one fault, because no order among faults is specified.
"""

import json
import random
import sys
from collections import Counter

from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.protection.block_format import Blocks, interleave
from nvmecopy.protocol.protection.pi import generate
from nvmecopy.transport.base import Request
from tests.vm.inside.deviations import DEVIATIONS
from tests.vm.inside.trials import APP_TAG, SEEDED, Trials, first_tag


class Side:
    """One of the two controllers, and its blocks as they travel."""

    def __init__(self, name):
        self.device = Device.open(name)
        self.device.set_behavior(self.device.behavior().replace(lbafee=1, cdfe=0b1100))

    def transfer(self, command, blocks=None):
        format = self.device.namespace(command.nsid).format
        apart = command.count * format.metadata_transferred(bool(command.prinfo & 8))
        if blocks is None:
            lengths = command.count * format.data_size, apart
            if format.extended:
                lengths = sum(lengths), 0
            return self.device.execute(Request(bytes(command), False, b"", b"", *lengths))
        if not apart:
            blocks = Blocks(blocks.data)
        elif format.extended:
            blocks = Blocks(interleave(format, blocks))
        return self.device.execute(Request(bytes(command), False, *blocks))

    def run(self, trial):
        if isinstance(trial.command, Read) or trial.blocks:
            return self.transfer(trial.command, trial.blocks)
        return self.device.send(trial.command, b"".join(map(bytes, trial.ranges)))

    def content(self, nsid, slba, count):
        response = self.transfer(Read(nsid=nsid, slba=slba, nlb=count - 1))
        assert response.status.ok, response.status
        return response.data, response.metadata


class Comparison:
    def __init__(self, profile, seed):
        self.sides = Side(f"sim:{profile}"), Side("/dev/nvme0")
        simulator, qemu = (side.device for side in self.sides)
        namespaces = {nsid: qemu.namespace(nsid) for nsid in qemu.nsids}
        for nsid, namespace in namespaces.items():
            assert _facts(simulator.namespace(nsid)) == _facts(namespace), nsid
        rng = random.Random(seed)
        self.formats = {nsid: namespace.format for nsid, namespace in namespaces.items()}
        self.seeded = {nsid: _random_blocks(rng, self.formats[nsid]) for nsid in namespaces}
        self.trials = Trials(rng, namespaces, self.seeded)
        for nsid in namespaces:
            self.restore(nsid, 0, SEEDED)

    def restore(self, nsid, slba, count):
        blocks = self.trials.slice(nsid, slba, count)
        for side in self.sides:
            assert side.transfer(Write(nsid=nsid, slba=slba, nlb=count - 1), blocks).status.ok

    def outcomes(self, trial):
        """For each side: the status, and on success what was read and what the blocks now hold."""
        nsid, window = trial.command.nsid, trial.window()
        found = []
        for side in self.sides:
            response = side.run(trial)
            outcome = {"status": response.status.code}
            if response.status.ok:
                outcome["returned"] = response.data, response.metadata
                outcome["data"], outcome["metadata"] = side.content(nsid, *window)
            found.append(outcome)
        if found[0]["status"] != found[1]["status"] == 0:
            self.restore(nsid, 0, SEEDED)  # QEMU may have written outside the window
        elif not isinstance(trial.command, Read):
            self.restore(nsid, *window)
        return found


def _facts(namespace):
    limits = namespace.identify
    format = namespace.format._replace(lbstm=0, pifa=0)
    return format, namespace.size, limits.mssrl, limits.mcl, limits.msrc


def _random_blocks(rng, format):
    data = rng.randbytes(SEEDED * format.data_size)
    blocks = Blocks(data, rng.randbytes(SEEDED * format.metadata_size))
    if not format.pi_type:
        return blocks
    return Blocks(data, generate(format, blocks, first_tag(format, 0), APP_TAG))


def main(profile, seed, count):
    comparison = Comparison(profile, int(seed))
    agreed, copied, deviated, unexplained = Counter(), Counter(), Counter(), []
    for _ in range(int(count)):
        trial = comparison.trials.next()
        ours, theirs = comparison.outcomes(trial)
        statuses = ours["status"], theirs["status"]
        if ours == theirs:
            agreed[f"{ours['status']:03X}h"] += 1
            if isinstance(trial.command, Copy) and not ours["status"]:
                copied[f"{trial.command.format}h"] += 1
        elif known := [name for name, fits in DEVIATIONS.items() if fits(trial, *statuses)]:
            deviated[known[0]] += 1
        else:
            parts = [key for key in ours if ours[key] != theirs.get(key)]
            unexplained.append(
                f"{parts[0]} differs (simulator {statuses[0]:03X}h, QEMU {statuses[1]:03X}h) "
                f"with fault {trial.fault}: {trial.command} {trial.ranges}"
            )
    report = {"agreed": agreed, "copied": copied, "deviated": deviated, "unexplained": unexplained}
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
