"""Stock nvme-cli, through Linux's nvme-tcp, drives the rest of the simulator's commands."""

import pytest

from tests.vm.helpers import CONNECT, SERVE, URL

CONTROLLER = "/dev/nvme1"
# A second host: our own, from user space.
OTHER = (
    f"{URL} --hostnqn nqn.2026-01.org.example:other --hostid {'2' * 8}-2222-2222-2222-{'2' * 12}"
)


@pytest.fixture(scope="module")
def served(boot):
    guest = boot("new", cpus=2)
    guest.ok(SERVE)
    guest.ok(CONNECT.format(flags=""), timeout=120)
    return guest


def nvme(guest, line):
    return guest.ok(f"nvme {line} -o json").json


def test_reservations_keep_another_host_out(served):
    served.ok("nvme resv-register /run/rns2 -n 2 --nrkey 0x11 --rrega 0")
    served.ok("nvme resv-acquire /run/rns2 -n 2 --crkey 0x11 --rtype 1 --racqa 0")
    report = nvme(served, "resv-report /run/rns2 -n 2 --eds --numd 63")
    assert (report["gen"], report["rtype"], report["regctl"]) == (1, 1, 1)
    (registrant,) = report["regctlext"]
    assert (registrant["rkey"], registrant["rcsts"]) == (0x11, 1)
    assert registrant["cntlid"] == nvme(served, f"id-ctrl {CONTROLLER}")["cntlid"]
    hostid = served.ok("cat /sys/class/nvme/nvme1/hostid").stdout.strip()
    assert registrant["hostid"] == hostid.replace("-", "")

    into = f"nvmecopy copy {OTHER} -n 2 --range 1:0+8 --sdlba 5000 --yes -o json"
    assert served.run(into).json["failure"]["status"] == 0x083
    served.ok(f"nvmecopy copy {OTHER} -n 1 --range 2:0+8 --sdlba 5000 --yes")
    served.ok("nvme copy /run/rns2 -n 2 --slbs 0 --blocks 7 --sdlba 6000")
    wrong_key = served.run("nvme resv-release /run/rns2 -n 2 --crkey 0x12 --rtype 1 --rrela 0")
    assert "Reservation Conflict" in wrong_key.words
    served.ok("nvme resv-release /run/rns2 -n 2 --crkey 0x11 --rtype 1 --rrela 0")
    served.ok(into)


def test_format_erases_and_linux_sees_the_new_block_size(served):
    served.ok("nvme format /run/rblk4 --lbaf 0 --force")
    served.ok("until [ $(blockdev --getss /run/rblk4) = 512 ]; do sleep 0.2; done", timeout=30)
    assert served.ok("blockdev --getsz /run/rblk4").words == str(1 << 23)
    assert served.ok("dd if=/run/rblk4 count=1 iflag=direct status=none").raw == bytes(512)


def test_format_sets_the_protection_type(served):
    # nvme-tcp carries no metadata, so Linux gives this namespace's block device a size of 0.
    served.ok("nvme format /run/rblk4 --lbaf 1 --pi 2 --ms 1 --force")
    namespace = nvme(served, "id-ns /run/rns4")
    assert (namespace["flbas"], namespace["dps"], namespace["nsze"]) == (0x11, 2, 1 << 23)
    served.ok("nvme write-zeroes /run/rns4 -n 4 -s 9 -c 0 --prinfo 8 --ref-tag 77")
    verify = "nvme verify /run/rns4 -n 4 -s 9 -c 0 --prinfo 5 --ref-tag"
    served.ok(f"{verify} 77")
    assert "Reference Tag Check Error" in served.run(f"{verify} 78").words
    assert "Invalid Format" in served.run("nvme format /run/rblk4 --lbaf 0 --pi 1 --force").words


def test_the_logs_count_a_copy_and_record_its_failure(served):
    def counts():
        smart = nvme(served, f"smart-log {CONTROLLER}")
        group = nvme(served, f"endurance-log {CONTROLLER} --group-id 1")
        found = smart["host_read_commands"], smart["host_write_commands"]
        return [*map(int, (*found, group["host_read_cmds"], group["host_write_cmds"]))]

    before = counts()
    copy = "nvme copy /run/rns1 -n 1 --slbs 0,70 --blocks 3,3 --sdlba 7000"
    served.ok(copy)
    assert counts() == [count + 1 for count in before]

    served.ok("nvme write-uncor /run/rns1 -n 1 -s 71 -c 1")
    assert "Unrecovered Read Error" in served.run(copy).words
    newest = nvme(served, f"error-log {CONTROLLER} -e 1")["errors"][0]
    assert [newest[key] for key in ("status_field", "lba", "nsid")] == [0x4281, 71, 1]
    status = served.ok("nvme get-lba-status /run/rns1 -n 1 -s 0 --max-dw 15 --action 0x10")
    assert "DSLBA: 0x00000000000047, NLB: 0x000001, Status: 0x3" in status.words

    ours = served.ok("nvmecopy smart-log sim:lab.img -o json").json
    assert set(ours) == set(nvme(served, f"smart-log {CONTROLLER}"))
    assert "Copy" in served.ok(f"nvme effects-log {CONTROLLER}").stdout
    assert "1.0" in served.ok(f"nvme fw-log {CONTROLLER}").stdout


def test_a_fault_can_be_armed_in_an_image_that_is_being_served(served):
    served.ok("nvmecopy sim fault lab.img status --status 0x189 --dnr")
    copy = "nvme copy /run/rns1 -n 1 --slbs 0 --blocks 3 --sdlba 7000"
    assert "0x4189" in served.run(copy).words
    served.ok(copy)


def test_zones_are_reported_appended_to_and_reset(served):
    def pointer():
        return nvme(served, "zns report-zones /run/rblk7 -s 1024 -d 1")["zone_list"][0]["wp"]

    served.put("block", b"z" * 4096)
    for lba in (1024, 1025):
        appended = served.ok("nvme zns zone-append /run/rblk7 -s 1024 -z 4096 -d block")
        assert f"{lba:x}" in appended.stdout
    assert pointer() == 1026
    served.ok("nvme zns reset-zone /run/rblk7 -s 1024")
    assert pointer() == 1024


def test_a_namespace_is_created_with_its_storage_tag_mask(served):
    cntlid = nvme(served, f"id-ctrl {CONTROLLER}")["cntlid"]
    create = f"nvme create-ns {CONTROLLER} --nsze 64 --ncap 64 --flbas 9 --dps 1 --lbstm 0xf0"
    assert "nsid:8" in served.ok(create).words.replace(" ", "")
    served.ok(f"nvme attach-ns {CONTROLLER} -n 8 -c {cntlid}")
    assert nvme(served, f"nvm-id-ns {CONTROLLER} -n 8")["lbstm"] == 0xF0
    assert nvme(served, f"id-ns-granularity {CONTROLLER}")["num-descriptors"] == 11
    served.ok(f"nvme detach-ns {CONTROLLER} -n 8 -c {cntlid}; nvme delete-ns {CONTROLLER} -n 8")


def test_sanitize_overwrites_with_the_pattern(served):
    served.ok(f"nvme sanitize {CONTROLLER} --sanact 3 --ovrpat 0x64636261 --owpass 2 --no-dealloc")
    assert served.ok("dd if=/run/rblk1 count=1 iflag=direct status=none").raw == b"abcd" * 128
    assert "0x111" in served.ok(f"nvme sanitize-log {CONTROLLER}").stdout


def test_a_clone_of_qemus_controller_plans_and_runs_a_job_as_it_does(served):
    twin = served.ok("nvmecopy sim create twin.img --like /dev/nvme0 -o json").json
    assert twin["mn"] == "QEMU NVMe Ctrl"
    for each in twin["namespaces"]:
        theirs = nvme(served, f"id-ns /dev/nvme0 -n {each['nsid']}")
        assert (each["nsze"], each["mcl"]) == (theirs["nsze"], theirs["mcl"])
    assert [each["nsid"] for each in twin["namespaces"] if each["zone_size"]] == [7]
    job = "-n 4 --range 0+300 --sdlba 1000 -v --yes -o json"
    ours, real = (
        served.ok(f"nvmecopy copy {at} {job}").json for at in ("sim:twin.img", "/run/ns4")
    )
    assert (len(ours["commands"]), ours["commands"]) == (3, real["commands"])
