"""No Copy is so large that it could outlast its timeout, unless the user asks for one command."""

import pytest

from nvmecopy.host.copy import prepare
from nvmecopy.plan.job import Destination, Job, Range
from tests.host.helpers import data, failing, lasting, run

LARGEST = "msrc: 255\nmssrl: 65535\nmcl: 0xffffffff\nnamespaces: [{size: 0x4000000, block: 4096}]"


@pytest.mark.parametrize(("flags", "commands"), [("", 16), ("--no-split", 1)])
def test_4_gib_go_in_commands_of_256_mib(nvmecopy, tmp_path, flags, commands):
    (tmp_path / "large.yaml").write_text(LARGEST)
    line = f"copy --range 0+4GiB -d 8GiB --dry-run -o json {flags}"
    assert nvmecopy(line, f"sim:{tmp_path / 'large.yaml'}").json["command_count"] == commands


def test_a_journal_resumes_with_commands_of_another_size(tmp_path, monkeypatch):
    job, journal = Job(Destination(5000), [Range(0, 40)]), tmp_path / "journal"
    with lasting(failing("copy", 3)) as device:
        assert run(device, job, journal=journal).blocks_copied == 16
        monkeypatch.setattr(prepare, "MAX_COPY_BYTES", 5 * 512)
        resumed = run(device, job, journal=journal, resume=True)
        assert (resumed.blocks_resumed, resumed.command_count) == (16, 5)
        assert data(device, 5000, 40) == data(device, 0, 40)
