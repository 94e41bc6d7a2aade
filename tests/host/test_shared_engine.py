"""Copies and verifiers are plain tasks, so any work can share an engine with them."""

from itertools import chain, zip_longest

import pytest

from nvmecopy.host.blocks.io import request_for
from nvmecopy.host.copy.executor import Executor, StepFailed
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import plan_jobs
from nvmecopy.host.copy.verifier import Verifier
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.io import Read
from tests.host.helpers import Batching, data, failing, lasting, opcodes_sent, run


def job(slba, sdlba):
    return Job(Destination(sdlba, nsid=1), [Range(slba, 40)])


def plan(device, slba, sdlba, via="offload"):
    return plan_jobs(device, [job(slba, sdlba)], CopyOptions(via=via))[0]


def in_turn(*works):
    return filter(None, chain.from_iterable(zip_longest(*works)))


def test_two_copies_a_verifier_and_plain_reads_run_together():
    device = Device(Batching(lasting().transport))
    assert run(device, job(200, 7000)).ok
    engine = Engine(device)
    offloaded = Executor(engine, plan(device, 0, 5000))
    through_host = Executor(engine, plan(device, 100, 6000, via="host"))
    verifier = Verifier(engine, plan(device, 200, 7000), 0, 40)
    found = {}

    def read(lba):
        response = yield request_for(device, device.namespace(1), Read(nsid=1, slba=lba))
        found[lba] = response.data

    sent = opcodes_sent(device)
    works = offloaded.tasks(), through_host.tasks(), verifier.tasks(), map(read, range(3))
    engine.run(in_turn(*works), 8)
    assert len(set(sent[:8])) > 1
    assert (offloaded.failure, through_host.failure, verifier.reached) == (None, None, 40)
    assert data(device, 5000, 40) == data(device, 0, 40)
    assert data(device, 6000, 40) == data(device, 100, 40)
    assert found == {lba: data(device, lba, 1) for lba in range(3)}


def test_a_failed_step_halts_the_shared_run_and_is_no_signal():
    device = lasting(failing("copy", 4))
    engine = Engine(device)
    first = Executor(engine, plan(device, 0, 5000))
    second = Executor(engine, plan(device, 100, 6000))
    with pytest.raises(StepFailed):
        engine.run(in_turn(first.tasks(), second.tasks()), 1)
    assert (first.ledger.done, second.ledger.done, second.failure.status) == (16, 8, 0x280)
    assert not engine.stop.wanted
    assert first.run().failure is None
    assert data(device, 5000, 40) == data(device, 0, 40)
