import sys

import pytest

if sys.platform != "linux":
    collect_ignore_glob = ["*"]


@pytest.fixture
def linux(tmp_path):
    """One controller, whose node names do not match its NSIDs. NSID 2 has a partition."""
    from tests.transport.ioctl.fake_linux import FakeLinux

    linux = FakeLinux(tmp_path.resolve())
    controller = linux.controller("nvme0")
    linux.partition(linux.disk(controller, "nvme0n1", 2, queue__logical_block_size=4096))
    linux.disk(controller, "nvme0n2", 1)
    return linux
