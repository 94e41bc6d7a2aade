"""Block commands on controllers that ignore PRACT or the PI checks, and report success."""

import re

import pytest

from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.blocks.operation import FalseSuccessError
from nvmecopy.host.blocks.reading import Comparing, Reading, Verifying
from nvmecopy.host.blocks.spot_check import explain_difference
from nvmecopy.host.blocks.writing import Writing, Zeroing
from nvmecopy.host.device import Device
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.protection.tags import GivenTags
from nvmecopy.protocol.status import Code, Status
from nvmecopy.sim.faults.triggers import Fault
from tests.host.blocks.helpers import DATA, bad_pi, file_of, given, open_profile
from tests.host.helpers import opcodes_sent
from tests.traits import set_traits
from tests.transport.helpers import serving

PROFILE = "mdts: 1\nlies: [{}]\nnamespaces:\n- {{size: 4096, metadata: 16, pi_type: 1}}"


@pytest.fixture
def liar(tmp_path):
    with open_profile(tmp_path, PROFILE.format("io-ignores-pract, io-ignores-checks")) as device:
        set_traits(device.transport, real=True)
        yield device


@pytest.fixture
def honest(tmp_path):
    with open_profile(tmp_path, PROFILE.format("")) as device:
        set_traits(device.transport, real=True)
        yield device


@pytest.mark.parametrize("nsid", [1, 2, 3, 5])
def test_on_spdk_the_defaults_write_valid_pi_and_read_compare_and_verify_it(nsid):
    with Device.open("sim:spdk", nsid) as device:
        writing, parts = Writing(device, given(5000), file_of(DATA)), []
        writing.run()
        count = writing.extent.count
        assert bad_pi(device, 5000, count) == []
        reading = Reading(device, given(5000, count))
        reading.deliver = lambda _, blocks: parts.append(blocks.data)
        reading.run()
        assert b"".join(parts) == DATA
        Comparing(device, given(5000), file_of(DATA), None).run()
        sent = opcodes_sent(device)
        Verifying(device, given(5000, count)).run()
        assert set(sent) == {Io.READ}


def test_pract_that_was_ignored_stops_the_write_after_its_first_command(liar):
    writing, sent = Writing(liar, given(100, prinfo=8), file_of(DATA)), opcodes_sent(liar)
    words = r"stored no valid PI .* Uncertain: LBAs 100-115\. Untouched: LBAs 116-227\."
    with pytest.raises(FalseSuccessError, match=words):
        writing.run()
    assert (sent.count(Io.WRITE), writing.to_json()["spot_check"]) == (1, "failed")


def test_the_spot_check_costs_two_reads_and_can_be_left_out(honest):
    sent = opcodes_sent(honest)
    writing = Writing(honest, given(100, prinfo=8), file_of(DATA))
    writing.run()
    assert (sent.count(Io.READ), writing.to_json()["spot_check"]) == (2, "passed")
    Writing(honest, given(100, prinfo=8, spot_check=False), file_of(DATA)).run()
    assert sent.count(Io.READ) == 2


@pytest.mark.parametrize("deac", [False, True])
def test_honest_zeroes_pass_the_spot_check_deallocated_or_not(honest, deac):
    zeroing = Zeroing(honest, given(100, 8, deac=deac, tags=GivenTags(app_tag=7)))
    zeroing.run()
    assert zeroing.to_json()["spot_check"] == "passed"


@pytest.mark.parametrize("cause", ["no metadata buffer", "failing reads"])
def test_what_cannot_be_read_back_is_named_as_unchecked(honest, cause):
    if cause == "failing reads":
        honest.transport.subsystem.inject(Fault("status", command="read", status=0x281))
    else:
        set_traits(honest.transport, separate_metadata=False)
    zeroing = Zeroing(honest, given(100, 8))
    zeroing.run()
    assert zeroing.to_json()["spot_check"] == "unchecked"
    assert "could not spot-check" in zeroing.warnings[0]


def test_the_advice_after_zeroes_with_bad_pi_works_over_tcp(nvmecopy):
    with serving("spdk") as server:
        blocks = f"{server.url} -n 3 -s 5000 --count 8"
        failed = nvmecopy(f"write-zeroes {blocks}")
        assert (failed.code, "no valid PI" in failed.err) == (1, True)
        advice = re.search("'nvmecopy (write .*)'", failed.err)[1]
        assert nvmecopy(advice.replace("DEVICE", server.url)).code == 0
        assert "8 ok" in nvmecopy(f"read {blocks} --show-pi").out
        assert nvmecopy(f"write-zeroes {blocks} --no-spot-check").code == 0


def test_checks_that_the_controller_skipped_are_made_on_the_host(liar):
    with pytest.raises(FalseSuccessError, match=r"LBA 100 .* the guard is 0x0000"):
        Writing(liar, given(100, prinfo=5), file_of(DATA[:512]), file_of(bytes(16))).run()
    reading = Reading(liar, given(100, prinfo=5))
    reading.deliver = lambda *_: pytest.fail("a block that failed its check was delivered")
    with pytest.raises(FalseSuccessError, match="LBA 100"):
        reading.run()
    with pytest.raises(FalseSuccessError, match="it let bad PI pass"):
        Verifying(liar, given(100, 4)).run()


def test_a_compare_that_includes_the_pi_still_compares_only_the_data(device):
    device.nsid, execute = 3, device.transport.execute
    Writing(device, given(tags=GivenTags(app_tag=7)), file_of(DATA[:512])).run()
    stored = read_blocks(device, device.namespace(), 0, 1).metadata

    def strict(request):
        response = execute(request)
        differs = not request.admin and request.sqe[0] == Io.COMPARE and request.metadata != stored
        return response._replace(status=Status(Code.COMPARE_FAILURE)) if differs else response

    device.transport.execute = strict
    comparing = Comparing(device, given(), file_of(DATA[:512]), None)
    comparing.run()
    assert (comparing.done, comparing.command_count) == (1, 2)


FORMAT = BlockFormat(512, 8, pi_type=1)


def block(lba, app_tag=0, data=DATA[:512]):
    return Blocks(data, pi.generate(FORMAT, Blocks(data), lba, app_tag))


@pytest.mark.parametrize(
    ("found", "words"),
    [
        (block(3), "it kept the old reference tags (the reference tag is 0x00000003, expected"),
        (block(4), "it stored a wrong reference tag"),
        (block(9, app_tag=1), "it stored a wrong application tag"),
        (Blocks(DATA[:512], bytes(8)), "it stored no valid PI"),
        (Blocks(DATA[:512], b"\xff" * 8), "it stored no valid PI"),
        (block(9, data=DATA[512:1024]), "it stored other data"),
    ],
)
def test_a_difference_is_explained_by_what_the_controller_did(found, words):
    assert explain_difference(FORMAT, block(9), block(9), source=block(3)) is None
    assert explain_difference(FORMAT, block(9), found, source=block(3)).startswith(words)
