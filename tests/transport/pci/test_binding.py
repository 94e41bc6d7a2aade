"""`pci bind`, `unbind` and `list`, on a stand-in for sysfs. No real device is involved."""

import errno
import os
import shutil
from types import SimpleNamespace

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.transport.pci import vfio
from tests.transport.ioctl.fake_linux import FakeLinux

ADDRESS, NAME = "0000:01:00.0", "pci:0000:01:00.0"


class FakeBus(FakeLinux):
    """A controller with two namespaces, alone with a bridge in IOMMU group 7."""

    def __init__(self, root):
        super().__init__(root)
        self.drivers = self.sys / "bus/pci/drivers"
        self.group = self.sys / "kernel/iommu_groups/7"
        self.modules, self.refusing, self.writes = {"vfio-pci"}, set(), []
        for folder in (self.drivers / "nvme", self.group / "devices", self.dev / "vfio"):
            folder.mkdir(parents=True)
        (self.dev / "vfio/7").touch()
        self.member("0000:00:1c.0", "0x060400")
        self.function = self.member(ADDRESS, "0x010802")
        self.home = self.controller("nvme0", serial="S1")
        self.write(self.home / "state", "live")
        self.write(self.home / "model", "Model One")
        self.disks = [self.disk(self.home, f"nvme0n{n}", n) for n in (1, 2)]
        self.attach("nvme")

    def member(self, address, kind):
        folder = self.sys / "bus/pci/devices" / address
        self.write(folder / "class", kind)
        self.write(folder / "driver_override", "")
        (folder / "iommu_group").symlink_to(self.group)
        (self.group / "devices" / address).symlink_to(folder)
        return folder

    def attach(self, driver):
        (self.drivers / driver).mkdir(exist_ok=True)
        (self.function / "driver").symlink_to(self.drivers / driver)
        if driver == "nvme":
            (self.function / "nvme").symlink_to(self.home.parent)

    def detach(self):
        (self.function / "driver").unlink()
        (self.function / "nvme").unlink(missing_ok=True)

    @property
    def state(self):
        override = (self.function / "driver_override").read_text().strip()
        return (self.function / "driver").resolve().name, override

    def load_module(self, name):
        if name in self.modules:
            (self.drivers / name).mkdir()

    def set_attribute(self, path, text):
        self.writes.append((path.name, sorted(node for node, _ in self.open_nodes())))
        if path.name == "driver_override":
            path.write_text(text)
        elif path.name == "unbind":
            self.detach()
        elif path.parent.name in self.refusing or (self.state[1] or "nvme") != path.parent.name:
            raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))
        else:
            self.attach(path.parent.name)


@pytest.fixture
def bus(tmp_path, monkeypatch):
    bus = FakeBus(tmp_path)
    bus.try_out = lambda: None
    for module in ("cli.commands.pci", "transport.pci"):
        monkeypatch.setattr(f"nvmecopy.{module}.this_kernel", lambda: bus)
    monkeypatch.setattr(vfio, "VfioDevice", lambda *_: bus.try_out())
    monkeypatch.setattr(vfio, "PciTransport", lambda *_: SimpleNamespace(close=lambda: None))
    return bus


@pytest.mark.parametrize("device", ["{dev}/nvme0", "{dev}/ng0n2", NAME, ADDRESS, "PCI:01:00.0"])
def test_bind_prints_only_the_name_and_unbind_undoes_it(bus, nvmecopy, device):
    bound = nvmecopy("pci bind --yes", device.format(dev=bus.dev))
    assert (bound.code, bound.out, bus.state) == (0, f"{NAME}\n", ("vfio-pci", "vfio-pci"))
    assert ("unbind", ["nvme0n1", "nvme0n2"]) in bus.writes  # nothing could mount them meanwhile
    assert nvmecopy(f"pci bind {NAME}").out == f"{NAME}\n"
    for _ in range(2):
        assert nvmecopy(f"pci unbind {NAME}").out == f"{bus.dev}/nvme0\n"
        assert bus.state == ("nvme", "")


def held_open(bus, node):
    bus.write("proc/42/comm", "qemu")
    (bus.proc / "42/fd").mkdir()
    (bus.proc / "42/fd/9").symlink_to(bus.dev / node)


def mounted(bus):
    number = (bus.partition(bus.disks[1]) / "dev").read_text().strip()
    bus.write("proc/self/mountinfo", f"1 1 {number} / /srv rw - ext4 none rw")


def exported(bus):
    bus.write("sys/kernel/config/nvmet/subsystems/lab/passthru/enable", 1)
    bus.write("sys/kernel/config/nvmet/subsystems/lab/passthru/device_path", bus.dev / "nvme0")


@pytest.mark.parametrize(
    ("prepare", "words"),
    [
        (mounted, "nvme0n2p1 is mounted on '/srv'"),
        (exported, "nvmet exports it"),
        (lambda bus: bus.busy.add("nvme0n2"), "holds it exclusively"),
        (lambda bus: bus.forbidden.add("nvme0n2"), "Cannot tell"),
        (lambda bus: held_open(bus, "nvme0n1"), "process 42 ('qemu')"),
        (lambda bus: held_open(bus, "ng0n2"), "ng0n2 open"),
        (lambda bus: (bus.function / "iommu_group").unlink(), "intel_iommu=on"),
        (lambda bus: bus.write(bus.group / "name", "vfio-noiommu"), "no IOMMU"),
        (lambda bus: bus.member("0000:02:00.0", "0x020000"), "group 7 with 0000:02:00.0"),
        (lambda bus: bus.write(bus.function / "sriov_numvfs", 2), "has virtual functions"),
        (lambda bus: bus.modules.clear(), "modprobe vfio-pci"),
        (lambda bus: (bus.detach(), bus.attach("uio_pci_generic")), "the tool that took it"),
        (lambda bus: (bus.function / "driver_override").unlink(), "needs root"),
    ],
)
def test_a_refused_bind_names_the_cause_and_changes_nothing(bus, nvmecopy, prepare, words):
    prepare(bus)
    result = nvmecopy(f"pci bind {NAME} --yes")
    assert (result.code, result.out, bus.writes) == (2, "", [])
    assert words in result.err


def test_behind_vmd_the_advice_is_to_turn_it_off(bus, nvmecopy):
    for address, kind, driver in (
        ("0000:c9:00.5", "0x010400", "vmd"),
        ("10000:e1:00.0", "0x010802", "nvme"),
    ):
        (bus.drivers / driver).mkdir(exist_ok=True)
        (bus.member(address, kind) / "driver").symlink_to(bus.drivers / driver)
    (bus.group / "devices" / ADDRESS).unlink()
    result = nvmecopy("pci bind pci:10000:e1:00.0 --yes")
    assert (result.code, bus.writes, "ACS" in result.err) == (2, [], False)
    assert "is behind Intel VMD" in result.err
    assert "Turn VMD off" in result.err


def test_unbind_lists_the_node_of_each_nsid(bus, nvmecopy):
    nvmecopy(f"pci bind {NAME} --yes")
    for disk, nsid in zip(bus.disks, (2, 1), strict=True):
        bus.write(disk / "nsid", nsid)
    lines = [line.strip() for line in nvmecopy(f"pci unbind {NAME}").err.splitlines()]
    assert lines[1:] == [f"NSID 1 is {bus.dev}/nvme0n2", f"NSID 2 is {bus.dev}/nvme0n1"]
    first, _ = nvmecopy(f"pci unbind {NAME} -o json").json["namespaces"]
    assert first == {"nsid": 1, "node": f"{bus.dev}/nvme0n2"}


def test_bind_without_a_terminal_needs_yes(bus, nvmecopy):
    result = nvmecopy(f"pci bind {NAME}")
    assert (result.code, "Model One, serial S1" in result.err, bus.writes) == (2, True, [])


def test_a_mount_during_the_question_is_seen(bus, nvmecopy, monkeypatch):
    monkeypatch.setattr("nvmecopy.cli.commands.pci.ask", lambda *_, **__: mounted(bus))
    assert (nvmecopy(f"pci bind {NAME}").code, bus.writes) == (2, [])


@pytest.mark.parametrize("failure", [None, TransportError("It is mute."), KeyboardInterrupt()])
def test_a_failed_bind_leaves_the_drive_with_the_kernel(bus, nvmecopy, failure):
    def try_out():
        raise failure

    bus.try_out, bus.refusing = try_out, set() if failure else {"vfio-pci"}
    result = nvmecopy(f"pci bind {NAME} --yes")
    assert (result.code in (3, 130), result.out, bus.state) == (True, "", ("nvme", ""))
    assert "The kernel has the controller" in result.err
    assert f"NSID 2 is {bus.dev}/nvme0n2" in result.err


def test_unbind_does_not_wait_for_another_program(bus, nvmecopy, monkeypatch):
    nvmecopy(f"pci bind {NAME} --yes")

    def busy(*_):
        raise OSError(errno.EBUSY, "busy")

    monkeypatch.setattr(bus, "open", busy)
    result = nvmecopy(f"pci unbind {NAME}")
    assert (result.code, "open already" in result.err, bus.state[0]) == (3, True, "vfio-pci")


@pytest.mark.parametrize(
    ("device", "code", "words"),
    [
        (NAME, 3, f"nvmecopy pci bind {NAME}"),
        ("pci:0000:00:1c.0", 3, "no NVMe controller at"),
        ("pci:1:0", 2, "not a PCI address"),
        ("pci:../../x", 2, "not a PCI address"),
    ],
)
def test_opening_never_rebinds(bus, nvmecopy, device, code, words):
    result = nvmecopy(f"id-ctrl {device}")
    assert (result.code, words in result.err, bus.writes) == (code, True, [])


def test_a_controller_bound_without_an_iommu_is_not_opened(bus, nvmecopy):
    nvmecopy(f"pci bind {NAME} --yes")
    bus.write(bus.group / "name", "vfio-noiommu")
    assert "no IOMMU" in nvmecopy(f"id-ctrl {NAME}").err


def test_list_shows_drivers_and_groups(bus, nvmecopy):
    bus.member("0000:02:00.0", "0x020000")
    assert nvmecopy("pci list -o json").json["controllers"] == [
        {
            "device": NAME,
            "driver": "nvme",
            "node": f"{bus.dev}/nvme0",
            "iommu_group": 7,
            "group_members": ["0000:02:00.0"],
            "mn": "Model One",
            "sn": "S1",
        }
    ]
    assert "shares its group with 0000:02:00.0" in nvmecopy("pci list").out
    shutil.rmtree(bus.function)
    assert "no NVMe controller" in nvmecopy("pci list").out
