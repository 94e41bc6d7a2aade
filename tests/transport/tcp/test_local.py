"""A subsystem that this machine's kernel has attached too."""

import sys

import pytest

from nvmecopy.spec.errors import InputError
from nvmecopy.spec.id_controller import IdentifyController


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's sysfs")
def test_only_the_same_namespace_of_the_same_subsystem_is_guarded(tmp_path):
    from nvmecopy.transport.tcp.local import LocalDisks
    from tests.transport.ioctl.fake_linux import FakeLinux

    linux = FakeLinux(tmp_path.resolve())
    controller = linux.controller("nvme3", "tcp", serial="S1")
    linux.write(controller / "subsysnqn", "nqn.a")
    linux.disk(controller, "nvme3n1", 5)
    linux.busy.add("nvme3n1")

    def claim(nqn, serial, nsid, force=False):
        with LocalDisks(linux, IdentifyController(subnqn=nqn, sn=serial)).claim([], [nsid], force):
            pass

    for nsid in (5, 0xFFFF_FFFF):
        with pytest.raises(InputError, match=r"NSID 5 .* is in use"):
            claim("nqn.a", "S1", nsid)
    claim("nqn.a", "S1", 5, force=True)
    claim("nqn.a", "S1", 1)
    claim("nqn.a", "S2", 5)
    claim("nqn.b", "S1", 5)
