"""Planning and running Format NVM."""

import pytest

from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.commands.format import plan_format, run_format
from nvmecopy.protocol.commands.admin import FormatNvm
from nvmecopy.protocol.protection.block_format import BlockFormat


def test_a_plan_names_the_formats_and_changes_nothing_until_it_runs(device):
    before = read_blocks(device, device.namespace(1), 0, 1)
    plan = plan_format(device, FormatNvm(), block_size=4096)
    assert plan.changes == [(1, BlockFormat(512), BlockFormat(4096))]
    assert read_blocks(device, device.namespace(1), 0, 1) == before
    assert run_format(device, plan, force=False, reset=False) == []
    assert read_blocks(device, device.namespace(1), 0, 1).data == bytes(4096)


@pytest.mark.parametrize(
    ("command", "choice", "words"),
    [
        (FormatNvm(pi=1), {}, "no metadata to hold PI"),
        (FormatNvm(), {"lbaf": 63}, "no LBA format 63"),
        (FormatNvm(), {"block_size": 520}, "no format of 520 bytes"),
    ],
)
def test_a_format_that_the_namespace_lacks_is_refused(device, command, choice, words):
    with pytest.raises(InputError, match=words):
        plan_format(device, command, **choice)


@pytest.mark.parametrize("sent", [True, False])
def test_a_lost_format_leaves_the_data_in_doubt_only_if_it_was_sent(device, sent):
    plan = plan_format(device, FormatNvm())

    def lose(_):
        raise TransportError("The link is down.", sent=sent)

    device.transport.execute = lose
    with pytest.raises(TransportError) as lost:
        run_format(device, plan, force=False, reset=False)
    assert ("the data may be gone" in str(lost.value)) == sent
