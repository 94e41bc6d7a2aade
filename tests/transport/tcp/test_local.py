"""A subsystem that this machine's kernel has attached too."""

import sys

import pytest

from nvmecopy.errors import InputError
from nvmecopy.protocol.identify.controller import IdentifyController

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's sysfs")


@pytest.fixture
def linux(tmp_path):
    from tests.transport.ioctl.fake_linux import FakeLinux

    linux = FakeLinux(tmp_path.resolve())
    controller = linux.controller("nvme3", "tcp", serial="S1")
    linux.write(controller / "subsysnqn", "nqn.a")
    linux.disk(controller, "nvme3n1", 5)
    linux.busy.add("nvme3n1")
    return linux


def claim(linux, nqn, serial, nsid, force=False):
    from nvmecopy.transport.ioctl.local_disks import LocalDisks

    with LocalDisks(linux, IdentifyController(subnqn=nqn, sn=serial)).claim([], [nsid], force):
        pass


def test_only_the_same_namespace_of_the_same_subsystem_is_guarded(linux):
    for nsid in (5, 0xFFFF_FFFF):
        with pytest.raises(InputError, match=r"NSID 5 .* is in use"):
            claim(linux, "nqn.a", "S1", nsid)
    claim(linux, "nqn.a", "S1", 5, force=True)
    claim(linux, "nqn.a", "S1", 1)
    claim(linux, "nqn.a", "S2", 5)
    claim(linux, "nqn.b", "S1", 5)


def test_a_drive_that_this_machines_nvmet_forwards_is_guarded_under_its_new_name(linux):
    for nqn, enabled in (("nqn.b", 1), ("nqn.c", 0)):
        linux.write(f"sys/kernel/config/nvmet/subsystems/{nqn}/passthru/enable", enabled)
    with pytest.raises(InputError, match=r"NSID 5 .* is in use"):
        claim(linux, "nqn.b", "S1", 5)
    claim(linux, "nqn.b", "S2", 5)
    claim(linux, "nqn.c", "S1", 5)
