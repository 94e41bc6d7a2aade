"""A fake Linux with two controllers of one simulator, which takes its paths in turn."""

import ctypes
import errno
import itertools
import uuid
from contextlib import ExitStack

import pytest

from nvmecopy import open_device
from nvmecopy.host.device import Device
from nvmecopy.protocol.status import Status
from nvmecopy.transport import ioctl
from nvmecopy.transport.base import Response
from nvmecopy.transport.ioctl import control, kernel, nodes
from tests.host.helpers import data
from tests.host.sharing.helpers import reserve
from tests.transport.helpers import serving
from tests.transport.ioctl.fake_linux import SimulatedLinux

COPY = "copy --range 1:0+3000 -d 5000 --yes --force"


class RoundRobin:
    """Stands for the simulator's device, and picks the controller as Linux does."""

    def __init__(self, linux):
        self.linux, self.turns = linux, itertools.count()

    def execute(self, request):
        linux = self.linux
        node = linux.calls[-1].node
        if node in linux.controllers:
            return linux.controllers[node].execute(request)
        paths = linux.subsystem.glob(f"nvme?/nvme5c*n{node[-1]}/ana_state")
        names = sorted(p.parts[-3] for p in paths if p.read_text() == "optimized\n")
        name = names[next(self.turns) % len(names)]
        names_detached = not (linux.subsystem / f"{name}/nvme5c{name[-1]}n{request.nsid}").exists()
        if request.nsid in (1, 2) and names_detached and request.sqe[40] != 2:
            return Response(Status(0x00B, dnr=True))
        return linux.controllers[name].execute(request)


class TwoPaths(SimulatedLinux):
    forbids_cdfe = False

    def ioctl(self, fd, request, address=0):
        if request == kernel.NVME_IOCTL_ADMIN64_CMD and is_probe(address):
            return -errno.EACCES if self.forbids_cdfe else -errno.EFAULT
        if request == kernel.NVME_IOCTL_ADMIN64_CMD and not self.is_root:
            is_identify = ctypes.string_at(address, 1) == b"\x06"
            return super().ioctl(fd, request, address) if is_identify else -errno.EACCES
        return super().ioctl(fd, request, address)

    def set_path(self, controller, nsid, state):
        """None takes the path away."""
        folder = self.subsystem / controller / f"nvme5c{controller[-1]}n{nsid}"
        self.write(folder / "ana_state", state)
        if state is None:
            (folder / "ana_state").unlink()
            folder.rmdir()

    def cdfe(self):
        return [each.behavior().cdfe for each in self.controllers.values()]

    def set_cdfe(self, name, cdfe):
        controller = self.controllers[name]
        controller.set_behavior(controller.behavior().replace(cdfe=cdfe))

    def copied(self):
        controller = self.controllers["nvme5"]
        return data(controller, 5000, 3000, nsid=2) == data(controller, 0, 3000, nsid=1)


def is_probe(address):
    """Whether this is the Set Features with no readable buffer, which asks only for permission."""
    raw = ctypes.string_at(address, 32)
    return raw[0] == 0x09 and int.from_bytes(raw[24:32], "little") == kernel._UNMAPPED


@pytest.fixture
def linux(tmp_path, monkeypatch):
    linux = TwoPaths(tmp_path.resolve())
    linux.device = RoundRobin(linux)
    linux.subsystem = linux.sys / "devices/virtual/nvme-subsystem/nvme-subsys5"
    for nsid in (1, 2):
        linux.disk(linux.subsystem, f"nvme5n{nsid}", nsid)
    for module in (ioctl, kernel, nodes, control):
        monkeypatch.setattr(module, "Kernel", lambda: linux)
    (tmp_path / "two.yaml").write_text("namespaces: [{size: 3000}, {size: 8192}]")
    with serving(tmp_path / "two.yaml") as server, ExitStack() as stack:
        linux.controllers = {}
        for name in ("nvme5", "nvme6"):
            (linux.subsystem / name).symlink_to(linux.controller(name, "tcp", "one"))
            linux.controllers[name] = stack.enter_context(Device.open(server.url))
            for nsid in (1, 2):
                linux.set_path(name, nsid, "optimized")
        yield linux


def words(result):
    return " ".join((result.out + result.err).split())


@pytest.mark.parametrize("node", ["nvme5n2", "nvme6"])
@pytest.mark.parametrize("before", [[0, 0], [4, 8]])
def test_cdfe_is_set_on_each_controller_and_put_back_as_each_had_it(linux, nvmecopy, node, before):
    for name, cdfe in zip(linux.controllers, before, strict=True):
        linux.set_cdfe(name, cdfe)
    result = nvmecopy(f"{COPY} -n 2", linux.dev / node)
    assert (result.code, linux.copied(), linux.cdfe()) == (0, True, before), result.err


def test_a_controller_that_cannot_be_opened_leaves_the_others_as_they_were(linux, nvmecopy):
    (linux.dev / "nvme6").unlink()
    result = nvmecopy(COPY, linux.dev / "nvme5n2")
    assert (result.code, "nvme6 is not its node" in words(result), linux.cdfe()) == (
        3,
        True,
        [0, 0],
    )
    assert nvmecopy(f"{COPY} --via auto", linux.dev / "nvme5n2").code == 0 and linux.copied()


def test_when_the_second_controller_refuses_cdfe_the_first_is_put_back(linux, nvmecopy):
    execute = linux.controllers["nvme6"].execute
    refusal = Response(Status(0x002, dnr=True))
    linux.controllers["nvme6"].execute = lambda r: refusal if r.sqe[0] == 0x09 else execute(r)
    assert (nvmecopy(COPY, linux.dev / "nvme5n2").code, linux.cdfe()) == (1, [0, 0])


def test_a_controller_that_is_reconnecting_is_left_out(linux, nvmecopy):
    linux.write(linux.subsystem / "nvme6/state", "connecting")
    for nsid in (1, 2):
        linux.set_path("nvme6", nsid, "change")
    linux.forbidden.add("nvme6")
    assert nvmecopy(COPY, linux.dev / "nvme5n2").code == 0 and linux.copied()


def test_host_behavior_changes_the_named_controller_or_all_behind_a_namespace(linux, nvmecopy):
    one = nvmecopy("host-behavior --cdfe 2", linux.dev / "nvme6")
    assert (linux.cdfe(), "each has its own setting" in words(one)) == ([0, 4], True)
    assert "The controllers differ" in words(nvmecopy("host-behavior", linux.dev / "nvme5n1"))
    both = nvmecopy("host-behavior --cdfe 3 -o json", linux.dev / "nvme5n1").json
    assert linux.cdfe() == [each["cdfe"] for each in both["controllers"].values()] == [8, 8]


@pytest.mark.parametrize("closed", ["inaccessible", None])
def test_namespaces_on_two_gateways_are_copied_through_the_host(linux, nvmecopy, closed):
    linux.set_path("nvme6", 1, closed)
    linux.set_path("nvme5", 2, closed)
    nodes = f"copy --from {linux.dev / 'nvme5n1'} --to {linux.dev / 'nvme5n2'} --yes --force"
    refused = nvmecopy(nodes)
    assert (refused.code, "nvme6, which does not serve namespace 1" in words(refused)) == (2, True)
    assert nvmecopy(f"{nodes} --via auto --verify").code == 0


def test_a_standby_path_does_not_keep_a_copy_from_being_offloaded(linux, nvmecopy):
    linux.set_path("nvme6", 1, "inaccessible")
    linux.set_path("nvme6", 2, "non-optimized")
    assert nvmecopy(COPY, linux.dev / "nvme5n2").code == 0 and linux.copied()


def test_a_namespace_with_no_open_path_is_refused(linux, nvmecopy):
    for name in linux.controllers:
        linux.set_path(name, 1, "inaccessible")
    result = nvmecopy(f"{COPY} --via auto", linux.dev / "nvme5n2")
    assert (result.code, "does not reach namespace 1" in words(result)) == (2, True)


def test_a_dry_run_knows_that_the_kernel_forbids_cdfe(linux, nvmecopy):
    linux.forbids_cdfe = True
    refused = nvmecopy(f"{COPY} --dry-run", linux.dev / "nvme5n2")
    assert (refused.code, "even for root" in words(refused)) == (3, True)
    auto = nvmecopy(f"{COPY} --dry-run --via auto", linux.dev / "nvme5n2")
    assert (auto.code, "Read and Write commands" in words(auto)) == (0, True)
    for name in linux.controllers:
        linux.set_cdfe(name, 4)
    assert "of format 2h" in words(nvmecopy(f"{COPY} --dry-run", linux.dev / "nvme5n2"))


def test_conform_changes_cdfe_on_both_controllers_and_needs_them_to_agree(linux, nvmecopy):
    line = f"conform {linux.dev / 'nvme5'} --scratch 1:0+3000 --scratch 2:0+8192 -k cdfe --yes"
    linux.set_cdfe("nvme6", 4)
    refused = nvmecopy(f"{line} --force")
    assert (refused.code, "differ in Host Behavior" in words(refused)) == (2, True)
    linux.set_cdfe("nvme5", 4)
    linux.calls.clear()
    assert (nvmecopy(f"{line} --force").code, linux.cdfe()) == (0, [4, 4])
    setters = [call.node for call in linux.calls if call.raw[0] == 0x09 and call.raw[40] == 0x16]
    assert setters.count("nvme5") == setters.count("nvme6") == len(setters) / 2 > 0


def test_an_interrupt_between_two_controllers_leaves_neither_changed(linux):
    execute = linux.controllers["nvme6"].execute

    def interrupted_once(request):
        response = execute(request)
        if request.sqe[0] == 0x09:
            linux.controllers["nvme6"].execute = execute
            raise KeyboardInterrupt
        return response

    linux.controllers["nvme6"].execute = interrupted_once
    opened = open_device(str(linux.dev / "nvme5n2"))
    with opened, pytest.raises(KeyboardInterrupt), opened.cdfe(2):
        pass
    assert linux.cdfe() == [0, 0]


def test_host_behavior_names_the_controllers_that_it_changed_before_a_failure(linux, nvmecopy):
    execute = linux.controllers["nvme6"].execute
    refusal = Response(Status(0x002, dnr=True))
    linux.controllers["nvme6"].execute = lambda r: refusal if r.sqe[0] == 0x09 else execute(r)
    result = nvmecopy("host-behavior --cdfe 2", linux.dev / "nvme5n2")
    assert (result.code, linux.cdfe()) == (1, [4, 0])
    assert f"The change has been made on {linux.dev}/nvme5." in words(result)


@pytest.mark.parametrize("ours", [True, False], ids=["this host's", "another host's"])
def test_a_user_who_may_not_get_features_knows_a_reservation_by_sysfs(linux, nvmecopy, ours):
    holder = linux.controllers["nvme6"]
    reserve(holder, 1, nsid=2)
    linux.is_root = False
    hostid = uuid.UUID(bytes=holder.transport.identity.id) if ours else uuid.UUID(int=7)
    for name in linux.controllers:
        linux.write(linux.subsystem / name / "hostid", hostid)
    result = nvmecopy("copy -n 2 --range 0+8 -d 5000 --yes --force", linux.dev / "nvme5")
    assert (result.code, "has reserved" in words(result)) == (int(not ours), not ours), result
