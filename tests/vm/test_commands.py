"""The block and maintenance commands on QEMU's controller, with nvme-cli as the witness."""

import random

import pytest

from tests.vm.guest import BIG, NAMESPACES

DATA = random.Random(7).randbytes(1 << 20)
MORE = {9: (16, "ms=16,pi=1"), 10: (16, f"{BIG},ms=16,pi=1,pif=2,mset=1"), 11: (16, "ms=0")}


@pytest.fixture(scope="module")
def lab(boot):
    """Small limits, so that modest transfers take several commands."""
    guest = boot("new", NAMESPACES | MORE, controller="mdts=5,vsl=4")
    guest.ok("python3 -m tests.vm.inside.resident")
    guest.put("data", DATA)
    guest.ok("head -c 4096 data > 4k; head -c 32768 data > 32k")
    return guest


@pytest.mark.parametrize(
    "words", ["id-ctrl /dev/nvme0", "id-ns /dev/nvme0 -n 7", "nvm-id-ns /run/ns4"]
)
def test_identify_json_equals_nvme_clis(lab, words):
    ours, theirs = (lab.ok(f"{program} {words} -o json").json for program in ("nvmecopy", "nvme"))
    for lbaf in ours.get("lbafs", ()):
        del lbaf["lbaf"], lbaf["in_use"]
    assert {key: ours[key] for key in theirs} == theirs  # ours has newer versions' keys too


def test_list_shows_the_nodes_that_nvme_list_shows(lab):
    (ours,) = lab.ok("nvmecopy list -o json").json["devices"]
    theirs = lab.ok("nvme list -o json").json["Devices"]
    mine = {(n["nsid"], n["node"], n["data_size"]) for n in ours["namespaces"]}
    assert {(d["NameSpace"], d["DevicePath"]) for d in theirs} == {row[:2] for row in mine}
    assert {(nsid, size) for nsid, _, size in mine if nsid < 5} == {
        *((1, 512), (2, 512), (3, 512), (4, 4096))
    }
    assert (ours["device"], ours["real"], ours["mn"]) == ("/dev/nvme0", True, "QEMU NVMe Ctrl")


def test_caps_reads_qemus_limits_and_names_its_quirks(lab):
    caps = lab.ok("nvmecopy caps /dev/nvme0 -o json").json
    first = caps["namespaces"][0]
    assert (caps["ocfs"], first["mssrl_bytes"], first["mcl"]) == (15, 128 * 512, 1024)
    assert "stale_source" in [quirk["name"] for quirk in caps["quirks"]]


def test_caps_finds_out_whether_the_kernel_forbids_cdfe_and_changes_nothing(lab):
    before = lab.ok("nvmecopy host-behavior /dev/nvme0 -o json").json
    caps = lab.ok("nvmecopy caps /dev/nvme0 -o json").json
    assert lab.ok("nvmecopy host-behavior /dev/nvme0 -o json").json == before
    attempt = lab.run("nvmecopy host-behavior /dev/nvme0 --cdfe 2")
    lab.ok("nvmecopy host-behavior /dev/nvme0 --cdfe none")
    assert caps["cdfe_forbidden"] == bool(attempt.code)
    assert caps["cdfe_forbidden"] == all(route["via"] == "host" for route in caps["routes"])


def test_a_long_write_and_read_agree_with_the_block_layer(lab):
    lab.ok("dd if=/run/blk1 skip=100 count=8 of=/dev/null")  # now in the page cache
    written = lab.ok("nvmecopy write /run/ns1 -s 100 -d data -o json").json
    assert (written["blocks_done"], written["command_count"]) == (2048, 8)
    assert lab.ok("dd if=/run/blk1 skip=100 count=2048").raw == DATA
    assert lab.ok("nvmecopy read /run/blk1 -s 100 -z 1Mi").raw == DATA


@pytest.mark.parametrize(("nsid", "size", "ms"), [(3, 512, 8), (4, 4096, 16), (9, 512, 16)])
def test_default_pi_passes_the_controllers_checks_and_ours(lab, nsid, size, ms):
    count = len(DATA) // size
    lab.ok(f"nvmecopy write /run/ns{nsid} -s 258 -d data -a 0x1234")
    last = 258 + count - 8
    checked = f"/run/ns{nsid} -s {last} -c 7 -z {8 * size} -y {8 * ms} -p 7 -r {last} -a 0x1234"
    lab.ok(f"nvme read {checked} -m 0xffff -d theirs.{nsid} -M theirs.{nsid}.meta")
    shown = lab.ok(f"nvmecopy read {checked} -d ours -M ours.meta --show-pi -o json").json
    assert [(b["ref_tag"], b["result"]) for b in shown["blocks"]] == [
        (lba, "ok") for lba in range(last, last + 8)
    ]
    assert lab.get("ours") == lab.get(f"theirs.{nsid}") == DATA[-8 * size :]
    assert lab.get("ours.meta") == lab.get(f"theirs.{nsid}.meta")


@pytest.mark.parametrize("nsid", [3, 4, 9])
def test_the_controllers_own_pi_passes_the_spot_check(lab, nsid):
    for line in ("write -d 32k -p 8", "verify --count 8", "write-zeroes --count 8"):
        document = lab.ok(f"nvmecopy {line} /run/ns{nsid} -s 12000 -a 7 -o json").json
        assert document["spot_check"] == "passed", line


def test_the_host_path_changes_the_block_size_and_the_controller_accepts_its_pi(lab):
    lab.ok("nvmecopy write /run/ns3 -s 30000 -d data")
    lab.ok("nvmecopy copy /dev/nvme0 -n 4 --range 3:30000+2048 -d 6000 --via auto --verify")
    lab.ok("nvmecopy copy /dev/nvme0 -n 3 --range 4:6000+256 -d 40000 --via auto --verify")
    lab.ok("nvme read /run/ns4 -s 6248 -c 7 -z 32768 -y 128 -p 5 -r 6248 -d large -M /dev/null")
    lab.ok("nvme read /run/ns3 -s 42040 -c 7 -z 4096 -y 64 -p 5 -r 42040 -d small -M /dev/null")
    assert (lab.get("large"), lab.get("small")) == (DATA[-32768:], DATA[-4096:])


def test_generated_pi_is_accepted_and_a_flipped_bit_is_found(lab):
    lab.ok("nvmecopy pi generate 32k -M 32k.meta --guard 64 -s 4000")
    lab.ok("nvme write /run/ns4 -s 4000 -c 7 -z 32768 -y 128 -p 5 -r 4000 -d 32k -M 32k.meta")
    lab.put("flipped", DATA[:9000] + bytes([DATA[9000] ^ 1]) + DATA[9001:32768])
    assert "PI of 1 block" in lab.ok("nvmecopy write /run/ns4 -s 4000 -d flipped -M 32k.meta").words
    shown = lab.run("nvmecopy read /run/ns4 -s 4000 -c 7 --show-pi -o json")
    assert shown.code == 1
    assert [b["lba"] for b in shown.json["blocks"] if b["result"] == "bad"] == [4002]
    failed = lab.run("nvmecopy verify /run/ns4 -s 4000 -c 7 -o json")
    assert (failed.code, failed.json["failure"]["status"]) == (1, 0x282)
    assert lab.run("nvme verify /run/ns4 -s 4000 -c 7 -p 5 -r 4000").code


def test_verify_keeps_within_vsl(lab):
    lab.ok("nvmecopy write /run/ns3 -s 9000 -d data")
    assert lab.run("nvme verify /run/ns3 -s 9000 -c 2047").code
    assert lab.ok("nvmecopy verify /run/ns3 -s 9000 -c 2047 -o json").json["command_count"] == 16


@pytest.mark.parametrize(("nsid", "size", "ms"), [(8, 512, 8), (10, 4096, 16)])
def test_extended_blocks_travel_as_in_nvme_cli(lab, nsid, size, ms):
    count, node = len(DATA) // size, f"/run/ns{nsid}"
    lab.ok(f"nvmecopy write {node} -s 5 -d data")
    whole = lab.ok(f"nvmecopy read {node} -s 5 --count {count} | tee extended").raw
    assert b"".join(whole[at : at + size] for at in range(0, len(whole), size + ms)) == DATA
    lab.ok(f"nvme read {node} -s 5 -c 7 -z {8 * (size + ms)} -p 4 -d theirs.x{nsid}")
    assert lab.get(f"theirs.x{nsid}") == whole[: 8 * (size + ms)]
    lab.ok(f"nvmecopy compare {node} -s 5 --count {count} -d extended")


def test_compare_names_the_first_difference(lab):
    lab.ok("nvme write /run/ns3 -s 20000 -c 7 -z 4096 -p 8 -r 20000 -d 4k")
    lab.ok("nvmecopy compare /run/ns3 -s 20000 -d 4k")
    lab.put("other", DATA[:1500] + bytes([DATA[1500] ^ 0x80]) + DATA[1501:4096])
    failed = lab.run("nvmecopy compare /run/ns3 -s 20000 -d other -o json")
    assert (failed.code, failed.json["failure"]["status"]) == (1, 0x285)
    assert "LBA 20002 differs first at byte 476" in failed.words


def test_zeroes_and_deallocation_reach_exactly_their_blocks(lab):
    lab.ok("dd if=data of=/run/blk6 bs=4096 oflag=direct")
    lab.ok("nvmecopy write-zeroes /run/ns6 -s 3 -c 1")
    lab.ok("nvmecopy deallocate /run/ns6 -s 16 --count 32; nvmecopy flush /dev/nvme0 -n 0xffffffff")
    expected = bytearray(DATA)
    expected[3 * 4096 : 5 * 4096] = bytes(2 * 4096)
    expected[16 * 4096 : 48 * 4096] = bytes(32 * 4096)
    assert lab.ok("dd if=/run/blk6 bs=4096 count=256").raw == expected


def test_zeroed_blocks_get_valid_pi(lab):
    lab.ok("nvme write /run/ns3 -s 30000 -c 7 -z 4096 -p 8 -r 30000 -d 4k")
    lab.ok("nvmecopy write-zeroes /run/ns3 -s 30001 -c 1")
    lab.ok("nvme read /run/ns3 -s 30000 -c 3 -z 2048 -y 32 -p 5 -r 30000 -d zeroed -M zeroed.meta")
    assert lab.get("zeroed") == DATA[:512] + bytes(1024) + DATA[1536:2048]


def test_a_zoned_write_must_start_at_the_write_pointer(lab):
    lab.ok("nvme write /run/ns7 -s 1024 -c 7 -z 32768 -d 32k")
    refused = lab.run("nvmecopy write /run/ns7 -s 1024 -d data")
    assert (refused.code, "write pointer is at LBA 1032" in refused.words) == (2, True)
    lab.ok("nvmecopy write /run/ns7 -s 1032 -d data")
    assert lab.ok("dd if=/run/blk7 bs=4096 skip=1032 count=256 iflag=direct").raw == DATA


def test_passthru_sends_what_nvme_cli_sends(lab):
    words = "/dev/nvme0 -O 6 -4 1 -l 4096 -r -b"
    assert lab.ok(f"nvmecopy passthru --admin {words}").raw == lab.ok(
        f"nvme admin-passthru {words}"
    ).raw  # fmt: skip
    lab.ok("nvmecopy passthru /run/ns2 -O 1 --cdw10 77 --cdw12 7 -i 4k -w")
    assert lab.ok("dd if=/run/blk2 skip=77 count=8").raw == DATA[:4096]
    refused = lab.run("nvmecopy passthru /run/ns3 -O 2 --cdw12 7 -l 4096 -r")
    assert (refused.code, "-m 64" in refused.words) == (2, True)


def test_smart_log_equals_nvme_clis(lab):
    ours = lab.ok("nvmecopy smart-log /dev/nvme0 -o json").json
    theirs = lab.ok("nvme smart-log /dev/nvme0 -o json").json
    assert ours == theirs
    assert ours["temperature"] == 323


@pytest.mark.parametrize(
    "words",
    [
        "get-feature /run/ns1 -f 5",
        "get-feature /run/ns2 -f 5 -s 3",
        "zns report-zones /run/ns7",
        "zns report-zones /run/ns7 -n 7 -s 2048 -d 3",
        "zns report-zones /run/ns7 -S 1",
    ],
)
def test_feature_and_zone_json_has_what_nvme_clis_has(lab, words):
    ours = lab.ok(f"nvmecopy {words} -o json").json
    ours.pop("features", None)
    assert ours == lab.ok(f"nvme {words} -o json").json


def test_the_error_log_has_nvme_clis_keys(lab):
    (ours,) = lab.ok("nvmecopy error-log /dev/nvme0 -o json").json["errors"]
    (theirs,) = lab.ok("nvme error-log /dev/nvme0 -o json").json["errors"]
    assert theirs.items() <= ours.items()


def test_dulbe_and_a_zone_reset_are_seen_by_nvme_cli(lab):
    lab.ok("nvmecopy set-feature /run/ns6 --dulbe on")
    assert "Unwritten" in lab.run("nvme read /run/ns6 -s 16000 -z 4096").words
    assert "Enabled" in lab.ok("nvme get-feature /run/ns6 -f 5 -H").stdout
    lab.ok("nvmecopy set-feature /run/ns6 --dulbe off; nvme read /run/ns6 -s 16000 -z 4096")
    lab.ok("for s in 8192 9216; do nvme write /run/ns7 -s $s -z 4096 -d 4k; done")
    lab.ok("nvmecopy zns reset-zone /run/ns7 -s 8192")
    zones = lab.ok("nvme zns report-zones /run/ns7 -s 8192 -d 2 -o json").json["zone_list"]
    assert [zone["wp"] for zone in zones] == [8192, 9217]


def test_a_mounted_namespace_is_safe_from_every_command_that_writes(lab):
    lab.ok("mkfs.ext4 -q /run/blk11; mkdir -p /run/m; mount /run/blk11 /run/m; cp data /run/m")
    try:
        for words in (
            "write /run/ns11 -d data",
            "write-zeroes /run/ns11 -Z",
            "deallocate /run/ns11 -s 0 --count 32768",
            "format /run/ns11 --yes",
            "set-feature /run/ns11 --dulbe on",
            "set-feature /run/ns11 --write-protect on",
            "passthru /dev/nvme0 --admin -O 0x80 -n 0xffffffff --yes",
        ):
            refused = lab.run(f"nvmecopy {words}")
            assert (refused.code, "is mounted" in refused.words) == (2, True), refused
    finally:
        lab.ok("umount /run/m")
    assert lab.ok("mount /run/blk11 /run/m; cat /run/m/data; umount /run/m").raw == DATA


def test_format_needs_consent_and_linux_sees_the_result(lab):
    disk = lab.ok("basename $(readlink -f /run/blk2)").stdout.strip()
    lab.ok(f"echo 2048,4096 | sfdisk -q /run/blk2; test -e /sys/block/{disk}/{disk}p1")
    refused = lab.run("nvmecopy format /run/ns2 -b 4096")
    assert (refused.code, "--yes" in refused.words) == (2, True)
    lab.ok("nvmecopy format /run/ns2 -b 4096 --yes")
    assert lab.ok(f"cat /sys/block/{disk}/queue/logical_block_size").stdout == "4096\n"
    lab.ok(f"test ! -e /sys/block/{disk}/{disk}p1; cmp -n 1048576 /run/blk2 /dev/zero")
    lab.ok("nvmecopy format /dev/nvme0 -n 2 -l 2 -i 2 -p 1 -m 1 -r --yes")
    identify = lab.ok("nvme id-ns /dev/nvme0 -n 2 -o json").json
    assert (identify["flbas"], identify["dps"]) == (0x12, 0x0A)


def test_host_behavior_changes_only_what_is_named(old_guest, lab):
    def feature():
        return old_guest.ok("nvme get-feature /dev/nvme0 -f 0x16 -l 512 -b").raw[:6]

    before = feature()
    old_guest.ok("nvmecopy host-behavior /dev/nvme0 --lbafee --cdfe 2,3")
    assert feature() == before[:4] + b"\x0c\x00"
    assert before[2] == 1
    refused = lab.run("nvmecopy host-behavior /dev/nvme0 --cdfe 2")
    assert (refused.code, "even for root" in refused.words) == (3, True)


def test_the_kernel_logs_a_failed_nvme_copy_only_when_asked_to(lab, old_guest):
    fail = "dmesg -C; ! nvme copy /run/blk1 --sdlba=64 --slbs=0,99999999 --blocks=7,7"
    decode = "dmesg | nvmecopy decode -o json"
    switches = "/sys/class/nvme/nvme0/nvme*/passthru_err_log_enabled"
    silent = lab.run(f"{fail}; echo 'an unrelated line' >/dev/kmsg; {decode}")
    assert (silent.code, silent.json["records"]) == (2, [])
    assert "passthru_err_log_enabled" in silent.json["failure"]["message"]
    lab.ok(f"echo 1 | tee {switches}; {fail}; echo 0 | tee {switches}")
    (record,) = lab.ok(decode).json["records"]
    assert [record["command"][key] for key in ("name", "sdlba", "nr")] == ["Copy", 64, 1]
    assert record["completion"]["status"] == 0x080
    assert not old_guest.ok("find /sys/devices -name passthru_err_log_enabled").stdout


def test_decode_reads_what_fio_and_nvme_cli_print(lab):
    # A write to a zone that is not at its write pointer.
    job = "--ioengine=io_uring_cmd --cmd_type=nvme --rw=write --offset=62M --bs=4k --size=4k"
    failed = lab.run(f"fio --name=a {job} --filename=$(realpath /run/ns7) 2>&1").raw
    (record,) = lab.ok("nvmecopy decode -o json", stdin=failed).json["records"]
    assert (record["command"]["name"], record["completion"]["status"]) == ("Write", 0x1BC)
    line = "nvme admin-passthru /dev/nvme0 -O 6 -n 1 -l 4096 -r"
    pasted = f"(echo '# {line}'; {line} 2>&1 | sed -n 1,8p)"
    (record,) = lab.ok(f"{pasted} | nvmecopy decode -o json").json["records"]
    assert [record["data"][key] for key in ("nsze", "mcl", "lbafs")] == [1 << 20, 1024, None]
