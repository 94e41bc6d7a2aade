"""`pci:` on Linux 7.3, which forbids CDFE. The kernel's own driver checks what it wrote."""

from contextlib import contextmanager

import pytest

from tests.vm.guest import NAMESPACES
from tests.vm.helpers import CONTRACT_NAMESPACES, run_contract
from tests.vm.peer import fetch, payload, renumbered, seed

RESIDENT = "python3 -m tests.vm.inside.resident"
RELINK = "from tests.vm.inside.agent import link_namespaces; link_namespaces($n)"
COMMANDS = """
    list
    caps
    id-ns -n 3
    nvm-id-ns -n 4
    smart-log
    error-log
    get-feature -n 1
    set-feature -n 2 --dulbe off
    host-behavior --cdfe 2
    format -n 6 -b 4096 --yes
    write -n 6 -s 100 -d data
    compare -n 6 -s 100 -d data
    write -n 3 -s 9000 -d data
    read -n 3 -s 9000 --count 2048 -d back
    verify -n 3 -s 9000 --count 9
    write-zeroes -n 6 -s 0 --count 9
    deallocate -n 6 -s 0 --count 9
    flush -n 6
    zns reset-zone -n 7 -a --yes
    zns report-zones -n 7
    passthru --admin -O 6 --cdw10 1 -l 4096 -r
"""


@pytest.fixture(scope="module")
def lab(boot):
    guest = boot("latest")
    guest.ok(RESIDENT)
    return guest


@contextmanager
def bound(guest):
    """Gives the controller's pci: name, and afterwards gives the controller back."""
    name = guest.ok("nvmecopy pci bind /run/blk1 --yes | tee /run/pci").stdout.strip()
    try:
        guest.ok("! ls /dev/nvme0n1")
        yield name
    finally:
        # Every namespace must have its node as soon as the command returns.
        nodes = guest.ok(f"nvmecopy pci unbind {name} >&2; ls /dev/nvme0n?").stdout.split()
        assert len(nodes) == len(guest.ok("ls /run/blk*").stdout.split())
        relink(guest)


def relink(guest):
    """The nodes get new numbers when the kernel takes the controller back."""
    guest.ok(f'n=$(ls /run/ns? | wc -l); rm /run/blk* /run/ns?; python3 -c "{RELINK}"')


def copy(guest, arguments):
    """Returns the descriptor formats that were used."""
    report = guest.ok(f"nvmecopy copy {arguments} --via offload --verify -v -o json").json
    assert report["blocks_copied"] == report["blocks_total"]
    return {bytes.fromhex(command["sqe"])[49] & 0xF for command in report["commands"]}


def test_the_kernels_refusal_names_a_way_that_works(lab):
    plain, wide = seed(lab, 2, 500, 300), seed(lab, 4, 16, 100, app_tag=0x1234)
    refused = lab.run("nvmecopy copy /run/ns1 --range 2:500+300 -d 20000")
    assert (refused.code, "nvmecopy pci bind /run/ns1" in refused.words) == (3, True), refused
    with bound(lab) as name:
        assert copy(lab, f"{name} -n 1 --range 2:500+300 -d 20000") == {2}
        assert copy(lab, f"{name} -n 3 --range 2:500+300 -d 3000 --app-tag 0x1122") == {2}
        assert copy(lab, f"{name} -n 1 --range 3:3000+300 -d 30000") == {2}
        assert copy(lab, f"{name} -n 4 --range 16+100 -d 1000 --app-tag 0x5678") == {1}
    assert fetch(lab, 1, 20000, 300) == fetch(lab, 1, 30000, 300) == plain
    inserted = fetch(lab, 3, 3000, 300)
    assert payload(inserted) == payload(plain)
    assert inserted == renumbered(inserted, 3000, app_tag=0x1122)
    assert fetch(lab, 4, 1000, 100) == renumbered(wide, 1000, app_tag=0x5678)


def test_a_drive_in_use_is_refused(lab):
    lab.ok("mkfs.ext4 -qF /run/blk6; mount /run/blk6 /mnt")
    mounted = lab.run("nvmecopy pci bind /run/blk1 --yes")
    lab.ok("umount /mnt; wipefs -aq /run/blk6")
    opened = lab.run("exec 7</run/blk2; nvmecopy pci bind /dev/nvme0 --yes")
    assert (mounted.code, "is mounted on '/mnt'" in mounted.words) == (2, True), mounted
    assert (opened.code, ") has /dev/nvme0n" in opened.words) == (2, True), opened
    (listed,) = lab.ok("nvmecopy pci list -o json").json["controllers"]
    assert (listed["driver"], listed["node"], listed["sn"]) == ("nvme", "/dev/nvme0", "lab0")


def test_a_bind_that_fails_gives_the_drive_back(lab):
    lab.ok("modprobe vfio-pci; mv /dev/vfio/vfio /dev/vfio/aside")
    failed = lab.run("nvmecopy pci bind /dev/nvme0 --yes")
    lab.ok("mv /dev/vfio/aside /dev/vfio/vfio")
    relink(lab)
    assert (failed.code, failed.stdout) == (3, ""), failed
    assert "The kernel has the controller, as /dev/nvme0" in failed.words
    seed(lab, 1, 0, 1)


def test_the_driver(lab):
    checks = (
        "both_rings_wrap_around_many_times",
        "transfers_at_mdts_carry_their_metadata",
        "the_whole_completion_comes_back_for_any_nsid",
        "a_timeout_stops_the_controller_and_the_next_open_works",
        "a_second_process_is_refused",
    )
    with bound(lab):
        calls = "; ".join(f"pci_checks.{check}()" for check in checks)
        lab.python(f"from tests.vm.inside import pci_checks; {calls}")
    assert "DMAR: [DMA" not in lab.ok("dmesg").stdout


def test_every_device_command_and_the_shell(lab):
    identity = lab.ok("nvme id-ctrl /dev/nvme0 -o binary").raw
    lab.ok("head -c 1M /dev/urandom >data")
    with bound(lab) as name:
        assert lab.ok(f"nvmecopy id-ctrl {name} -o binary").raw == identity
        for line in COMMANDS.strip().split("\n"):
            lab.ok(f"nvmecopy {line} {name}")
        script = "host-behavior --cdfe 3\nhost-behavior -o json\nconnect\nhost-behavior -o json\n"
        lab.put("script", script)
        shown = lab.ok(f"nvmecopy shell {name} --script script").stdout
        assert shown.index('"cdfe": 8') < shown.index('"cdfe": 0')
        complete = "COMP_WORDS=(nvmecopy caps pci :); COMP_CWORD=3; COMP_LINE='nvmecopy caps pci:'"
        complete += "; COMP_POINT=18; _nvmecopy nvmecopy '' :"
        offered = lab.ok(f". /opt/completions/nvmecopy.bash; {complete}; echo $COMPREPLY")
        assert f"pci:{offered.stdout.strip()}" == name
    lab.ok("cmp data back; cmp -n 1M -i 0:400K data /run/blk6")


def test_a_killed_job_resumes(lab):
    lab.ok("dd if=/dev/urandom of=/run/blk2 bs=1M count=32 oflag=direct")
    with bound(lab) as name:
        job = f"copy {name} -n 1 --range 2:0+65536 -d 524288 --journal job.journal"
        source = f"from tests.vm.inside.pci_checks import *; die_in_the_middle({job!r}, 8)"
        assert lab.run("python3 -; true", stdin=source).code == 137
        report = lab.ok(f"nvmecopy {job} --resume -o json").json
        assert 0 < report["blocks_resumed"] < report["blocks_total"]
    lab.ok("cmp -n 32M -i 0:256M /run/blk2 /run/blk1")


def test_conform_skips_nothing_for_cdfe_and_tries_bad_destinations(lab):
    scratch = " ".join(f"--scratch {nsid}:1024+2048" for nsid in (1, 2, 3, 4))
    with bound(lab) as name:
        run = lab.run(
            f"nvmecopy conform {name} {scratch} --yes --allow-qemu-crash -o json", timeout=900
        )
    cases = {case["name"]: case for case in run.json["cases"]}
    skips = [case["observed"] for case in cases.values() if case["result"] == "skip"]
    assert not [reason for reason in skips if "CDFE" in reason]
    assert run.json["passed"] > 500
    bad_nsids = (f"dnsid/{kind}/0h" for kind in ("zero", "broadcast", "above-nn", "inactive"))
    for case in ("cdfe/set", "pair/insert/ns1-to-ns3/pract01", *bad_nsids):
        assert cases[case]["result"] == "pass"


def test_the_transport_contract(boot):
    guest = boot("latest", CONTRACT_NAMESPACES)
    name = guest.ok("nvmecopy pci bind /dev/nvme0 --yes").stdout.strip()
    # Those that are skipped inject a fault. `test_the_driver` has a timeout instead.
    assert run_contract(guest, name) >= 9


def test_without_an_iommu_nothing_is_bound(boot):
    guest = boot("new", {1: NAMESPACES[2]})
    refused = guest.run("nvmecopy pci bind /dev/nvme0 --yes")
    assert (refused.code, "no IOMMU" in refused.words) == (2, True), refused
    guest.ok("nvme id-ctrl /dev/nvme0")
