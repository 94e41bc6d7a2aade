"""What a move costs, and the checks that must come before a source is lost."""

import os
import re
import signal
import sys
import tracemalloc
from dataclasses import replace

import pytest

from nvmecopy.errors import InputError
from nvmecopy.host.blocks.io import read_blocks, require
from nvmecopy.protocol.commands.io import Verify, Write
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.pi import CHECK_GUARD, CHECK_REF, PRACT
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from nvmecopy.sim.state.shared import SimBehavior
from tests.host.helpers import Heard, data, failing, lasting, opcodes_sent, simulated, spans
from tests.host.move.helpers import parts, prepare, shift
from tests.traits import set_traits

UP, DOWN = shift(100, 200, 120), shift(100, 200, 80)


def assert_parts_hold(device, move, original):
    found = b"".join(
        data(device, part.slba, part.count, move.plans[0].nsid) for part in parts(move)
    )
    assert found == original


def test_a_shift_of_one_block_is_planned_in_constant_memory_and_says_its_cost():
    with simulated(namespaces=[NamespaceProfile(1, 1 << 40)]) as device:
        prepare(device, shift(0, 8, 1))
        tracemalloc.start()
        move = prepare(device, shift(0, 1 << 39, 1))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 200_000
    assert move.dry_run().command_count < 1 << 31
    assert any(f"{1 << 25} flushes" in note.text for note in move.plans[0].notes)


@pytest.mark.parametrize("verify", [False, True])
def test_the_flushes_and_commands_are_as_announced(verify, tmp_path):
    device = lasting()
    move, sent = (
        prepare(device, shift(0, 50, 12), tmp_path / "j", verify=verify),
        opcodes_sent(device),
    )
    assert any("5 flushes" in note.text for note in move.plans[0].notes)
    assert move.execute().verified is (verify or None)
    assert (sent.count(Io.FLUSH), sent.count(Io.COPY), move.plans[0].command_count) == (5, 9, 9)


def test_the_journal_is_synced_before_the_next_step_begins(tmp_path, monkeypatch):
    device = lasting()
    events = opcodes_sent(device)
    monkeypatch.setattr(os, "fsync", lambda _: events.append("sync"))
    assert prepare(device, shift(0, 8, 4), tmp_path / "j").execute().ok
    record = ["sync"] * (2 if os.name == "posix" else 1)  # the file, and its folder
    steps = [Io.COPY, Io.FLUSH, *record] * 2
    # First come the journal, the register and the samples. Last come the register and the journal.
    assert events == [*record * 3, *steps, *record * 2]


@pytest.mark.parametrize("job", [UP, DOWN])
def test_a_step_is_verified_before_its_source_is_overwritten(job, tmp_path):
    device = lasting(Fault("corrupt", nth=8))
    original = data(device, 100, 200)
    move = prepare(device, job, tmp_path / "j", verify=True)
    result = move.execute()
    assert (result.verified, result.blocks_copied) == (False, 40)
    assert_parts_hold(device, move, original)
    result = prepare(device, job, tmp_path / "j", verify=True, resume=True).execute()
    assert (result.ok, result.verified) == (True, None)
    assert spans(result.unverified) == [(280 if job is UP else 80, 40)]
    assert data(device, job.destination.slba, 200) == original


def test_a_failure_on_the_way_up_accounts_for_every_block(tmp_path):
    failure = prepare(lasting(failing("copy", 8)), UP, tmp_path / "j").execute().failure
    states = [spans(each) for each in (failure.done, failure.uncertain, failure.untouched)]
    assert states == [[(280, 40)], [(260, 20)], [(120, 140)]]
    assert failure.message.endswith(
        "The data of LBAs 100-259 is in its old place. "
        "The data of LBAs 260-299 is now at LBAs 280-319."
    )
    assert "another destination" not in failure.mend


def test_ctrl_c_leaves_a_true_account_and_a_journal_that_resumes(tmp_path):
    device = lasting()
    original, sent = data(device, 100, 200), opcodes_sent(device)
    device.observers.append(lambda *_: len(sent) == 10 and signal.raise_signal(signal.SIGINT))
    move = prepare(device, DOWN, tmp_path / "j")
    result = move.execute()
    assert (result.failure.kind, result.blocks_copied) == ("interrupted", 40)
    assert_parts_hold(device, move, original)
    assert prepare(device, DOWN, tmp_path / "j", resume=True).execute().ok
    assert data(device, 80, 200) == original


@pytest.mark.parametrize("blank", [False, True])
@pytest.mark.parametrize("via", ["offload", "auto"])
@pytest.mark.parametrize("nsid, lie", [(1, "drops-last-range"), (3, "copy-ignores-pract")])
def test_a_lying_controller_costs_no_data(nsid, lie, via, blank, tmp_path):
    device = lasting(settings=SimBehavior(lies=[lie]))
    # Only the first 4096 blocks are written, so a move that starts beyond them meets zeros first.
    job = shift(4000, 300 if blank else 80, 4020, nsid)
    blocks = job.ranges[0].count
    original = data(device, 4000, blocks, nsid)
    move = prepare(device, job, tmp_path / "j", via=via, spot_check=True)
    result = move.execute()
    assert result.ok == (via == "auto")
    assert_parts_hold(device, move, original)
    assert prepare(device, job, tmp_path / "j", via="host", resume=True).execute().ok
    assert data(device, 4020, blocks, nsid) == original
    checks = CHECK_GUARD | CHECK_REF if nsid == 3 else 0
    require(
        device,
        device.namespace(nsid),
        Verify(nsid=nsid, slba=4020, nlb=79, prinfo=checks, tags=4020),
    )


@pytest.mark.parametrize("via", ["offload", "host"])
@pytest.mark.parametrize("pi", ["auto", "pass"])
@pytest.mark.parametrize("byte", [0, 7], ids=["guard", "reference tag"])
def test_the_advice_gets_a_move_past_bad_pi(byte, pi, via, tmp_path):
    device, job = lasting(), replace(shift(100, 200, 120, 3), pi=pi)
    namespace, original = device.namespace(3), data(device, 100, 200, 3)
    block = read_blocks(device, namespace, 150, 1)
    (spoilt := bytearray(block.metadata))[byte] ^= 1
    require(device, namespace, Write(nsid=3, slba=150), block._replace(metadata=bytes(spoilt)))
    mend = prepare(device, job, tmp_path / "j", via=via).execute().failure.mend
    prinfor, prinfow = map(int, re.search(r"'-P (\d+) -p (\d+)'", mend).groups())
    other = replace(job, pi="auto", prinfor=prinfor ^ PRACT, prinfow=prinfow ^ PRACT)
    with pytest.raises(InputError, match="another job"):
        prepare(device, other, tmp_path / "j", via=via, resume=True)
    advised = replace(job, pi="auto", prinfor=prinfor, prinfow=prinfow)
    assert prepare(device, advised, tmp_path / "j", via=via, resume=True).execute().ok
    assert data(device, 120, 200, 3) == original


@pytest.mark.parametrize("job", [UP, DOWN])
def test_marks_lie_only_in_blocks_that_are_called_uncertain(job, tmp_path):
    device = lasting(failing("copy", 1))
    before, move = data(device, 0, 400), prepare(device, job, tmp_path / "j", spot_check=True)
    result, after = move.execute(), data(device, 0, 400)
    marked = [n for n in range(400) if before[n * 512 :][:512] != after[n * 512 :][:512]]
    ((slba, count),) = spans(result.failure.uncertain)
    assert (len(marked), marked[0], marked[-1]) == (3, slba, slba + count - 1)
    assert not set(marked) & set(range(100, 300))
    assert not result.unchecked


def test_a_lie_is_caught_in_the_first_step_where_pi_cannot_travel(tmp_path):
    device = lasting(settings=SimBehavior(lies=["drops-last-range"]))
    set_traits(device.transport, separate_metadata=False)
    result = prepare(device, shift(4000, 300, 4020, 3), tmp_path / "j", spot_check=True).execute()
    assert (result.failure.kind, result.blocks_copied) == ("mismatch", 0)


def test_a_throwaway_simulator_does_not_replace_the_record_of_a_finished_move(tmp_path):
    assert prepare(lasting(namespaces=[NamespaceProfile(1, 400)]), UP, tmp_path / "j").execute().ok
    with pytest.raises(InputError, match="has finished"):
        prepare(simulated(), UP, tmp_path / "j")


def test_a_mismatch_on_the_host_path_does_not_advise_the_host_path(tmp_path):
    device = lasting(Fault("corrupt", command="write", nth=1))
    failure = prepare(device, UP, tmp_path / "j", via="host", verify=True).execute().failure
    assert (failure.kind, "--via host" in failure.mend) == ("mismatch", False)


@pytest.mark.parametrize("slba", [0, 50_000], ids=["data", "zeros"])
def test_the_spot_check_does_not_run_for_every_step(slba, tmp_path):
    reads = []
    for steps in (2, 20):
        device = lasting()
        sent = opcodes_sent(device)
        move = prepare(device, shift(slba, 20 * steps, slba + 20), tmp_path / "j", spot_check=True)
        assert move.execute().spot_check == "passed"
        reads.append(sent.count(Io.READ))
    assert 0 < reads[0] == reads[1]


def test_steps_are_compared_in_full_only_until_the_spot_check_can_tell(tmp_path):
    reads, heard = [], Heard()
    for slba in (4000, 3800):
        device = lasting()
        sent = opcodes_sent(device)
        job = shift(slba, 4260 - slba, slba + 20, 3)
        assert prepare(device, job, tmp_path / "j", heard, spot_check=True).execute().ok
        reads.append(sent.count(Io.READ))
    assert reads[0] == reads[1]
    assert heard.said == ["Where the spot check can prove nothing, steps are compared in full."] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's sysfs")
@pytest.mark.parametrize("stacked", [False, True])
def test_a_journal_in_the_blocks_that_move_is_refused(stacked, tmp_path, monkeypatch):
    from nvmecopy.transport.ioctl import kernel
    from tests.transport.ioctl.fake_linux import FakeLinux

    device, linux = lasting(), FakeLinux(tmp_path.resolve())
    set_traits(device.transport, real=True)
    monkeypatch.setattr(kernel, "Kernel", lambda: linux)
    controller = linux.controller("nvme0", serial=device.controller.sn.strip())
    linux.write(controller / "subsysnqn", device.controller.subnqn)
    holder = linux.partition(linux.disk(controller, "nvme0n1", 1), start=2048)
    linux.write(holder / "size", 100)
    if stacked:
        (slaves := linux.sys / "devices/dm-0/slaves").mkdir(parents=True)
        (slaves / holder.name).symlink_to(holder)
        holder = slaves.parent
    number = f"{os.major(tmp_path.stat().st_dev)}:{os.minor(tmp_path.stat().st_dev)}"
    (linux.sys / "dev/block" / number).unlink(missing_ok=True)
    (linux.sys / "dev/block" / number).symlink_to(holder)
    for job in (shift(2000, 40, 2009), shift(2147, 40, 2150)):
        with pytest.raises(InputError, match="lies in LBAs 2048-2147"):
            prepare(device, job, tmp_path / "j", force=True)
    for job in (shift(2000, 40, 2008), shift(2148, 40, 2150), shift(2048, 40, 2050, nsid=2)):
        device.transport.nsid = job.destination.nsid
        assert "memory" not in str(prepare(device, job, tmp_path / "j").plans[0].notes)
    linux.write("proc/self/mountinfo", f"1 0 {number} / /tmp rw - tmpfs tmpfs rw")
    assert (
        "A power loss would erase it"
        in prepare(device, job, tmp_path / "j").plans[0].notes[-1].text
    )
