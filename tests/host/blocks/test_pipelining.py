"""Several block commands in flight: order, bounds and accounts."""

import os
import signal
from unittest.mock import Mock

import pytest

from nvmecopy.errors import DeviceError, InputError, TransportError
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.blocks.reading import Comparing, Reading
from nvmecopy.host.blocks.user_files import open_sinks, open_source
from nvmecopy.host.blocks.writing import Writing
from nvmecopy.sim.faults.triggers import Fault
from tests.host.blocks.helpers import DATA, complete_backwards, file_of, given, open_profile

PROFILE = "mdts: 1\nnamespaces:\n- {size: 4096}\n- {size: 4096, zones: {size: 1024}}"


@pytest.fixture
def device(tmp_path):
    """16 blocks a command, so DATA takes 8."""
    with open_profile(tmp_path, PROFILE) as device:
        yield device


def test_a_read_delivers_in_order_whatever_order_commands_end_in(device):
    depths, parts = complete_backwards(device), []
    Writing(device, given(5, queue_depth=4), file_of(DATA)).run()
    reading = Reading(device, given(5, 128, queue_depth=4))
    reading.deliver = lambda _, blocks: parts.append(blocks.data)
    reading.run()
    assert (b"".join(parts), max(depths)) == (DATA, 4)


def test_a_zone_is_written_one_command_at_a_time(device):
    device.nsid, depths = 2, complete_backwards(device)
    Writing(device, given(queue_depth=4), file_of(DATA)).run()
    assert (max(depths), read_blocks(device, device.namespace(), 0, 128).data) == (1, DATA)


def test_the_account_of_a_failed_write_names_the_blocks_beyond_the_gap(device):
    complete_backwards(device)
    device.transport.subsystem.inject(Fault("status", command="write", nth=2, status=0x280))
    writing = Writing(device, given(1000, queue_depth=3), file_of(DATA))
    before = read_blocks(device, device.namespace(), 1064, 64)
    account = "Written: LBAs 1000-1047. Uncertain: LBAs 1048-1063. Untouched: LBAs 1064-1127."
    with pytest.raises(DeviceError, match=account):
        writing.run()
    assert read_blocks(device, device.namespace(), 1000, 48).data == DATA[: 48 * 512]
    assert read_blocks(device, device.namespace(), 1064, 64) == before


def test_blocks_written_beyond_a_gap_are_never_counted_untouched(device):
    complete_backwards(device)
    device.transport.subsystem.inject(Fault("status", command="write", nth=8, status=0x280))
    writing = Writing(device, given(1000, queue_depth=2), file_of(DATA))
    with pytest.raises(DeviceError, match=r"Written: LBAs 1016-1127\. Uncertain: LBAs 1000-1015"):
        writing.run()
    assert (writing.to_json()["blocks_done"], writing.to_json()["blocks_uncertain"]) == (0, 128)


def test_compare_names_the_first_difference_although_a_later_one_ends_first(device):
    Writing(device, given(), file_of(DATA)).run()
    complete_backwards(device)
    other = bytearray(DATA)
    other[20 * 512] ^= 1
    other[50 * 512] ^= 1
    comparing = Comparing(device, given(queue_depth=4), file_of(other), None)
    with pytest.raises(DeviceError, match=r"LBA 20 differs.*Equal: LBAs 0-15"):
        comparing.run()
    assert comparing.difference == 20


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT])
def test_a_signal_lets_the_write_in_flight_end_and_gives_an_account(device, number):
    if signal.getsignal(number) == signal.SIG_IGN:
        pytest.skip("the signal is ignored here, as under nohup")
    writing = Writing(device, given(), file_of(DATA))
    with pytest.raises(KeyboardInterrupt) as stopped:
        writing.run(before=lambda step: step.slba == 16 and signal.raise_signal(number))
    assert stopped.value.__notes__ == ["Written: LBAs 0-31. Untouched: LBAs 32-127."]


def test_sigterm_leaves_no_draft_of_an_output(tmp_path):
    with pytest.raises(KeyboardInterrupt), open_sinks([str(tmp_path / "out")]):
        signal.raise_signal(signal.SIGTERM)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("mode", ["ab", "r+b"])
@pytest.mark.parametrize(("kind", "error"), [(Writing, TransportError), (Comparing, InputError)])
def test_an_input_that_grows_or_is_rewritten_is_no_success(device, tmp_path, mode, kind, error):
    Writing(device, given(), file_of(DATA)).run()
    path = tmp_path / "in"
    path.write_bytes(DATA)
    os.utime(path, (0, 0))

    def change(_):
        with open(path, mode) as file:
            file.write(DATA[:512])

    with open_source(str(path)) as source, pytest.raises(error, match="changed while it was read"):
        kind(device, given(), source, None).run(before=change)


def test_a_read_delivers_all_before_a_failed_command_and_nothing_after_it(device):
    complete_backwards(device)
    device.transport.subsystem.inject(Fault("status", command="read", nth=2, status=0x281))
    reading, delivered = Reading(device, given(0, 128, queue_depth=4)), []
    reading.deliver = lambda slba, _: delivered.append(slba)
    with pytest.raises(DeviceError, match=r"Read: LBAs 0-31\. Not read: LBAs 32-127"):
        reading.run()
    assert delivered == [0, 16]


def test_a_full_output_ends_a_read_only_when_nothing_is_in_flight(device):
    complete_backwards(device)
    answers = []
    device.observers.append(lambda request, answer: request.admin or answers.append(answer))
    reading = Reading(device, given(0, 128, queue_depth=4))
    reading.deliver = Mock(side_effect=OSError("The disk is full."))
    with pytest.raises(OSError, match="disk is full"):
        reading.run()
    assert (len(answers), all(answers), reading.deliver.call_count) == (4, True, 1)
