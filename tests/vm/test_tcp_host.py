"""Our host against Linux's target. What it writes is read back through the kernel's own nodes."""

import random

import pytest

PASSTHRU, BLOCK, LOCKED, PRIVATE = (
    f"nqn.2026-01.org.example:{name}" for name in ("passthru", "block", "locked", "private")
)
HOST = "nqn.2026-01.org.example:host"
NAMESPACES = {
    1: (64, "mcl=1024"),
    2: (64, "mcl=1024"),
    3: (64, "logical_block_size=4096,physical_block_size=4096,ms=16,pi=1,pif=2,msrc=255,mcl=256"),
}
DATA = random.Random(3).randbytes(4 << 20)
DIGESTS = ["", "--hdr-digest --data-digest"]

# The capsule is as small as an admin queue's, so that a 10 KiB list needs an R2T.
SET_UP = f"""
modprobe nvmet-tcp
dd if=data of=/run/blk1 bs=1M oflag=direct status=none
cp data /run/backing && truncate -s 16M /run/backing
modprobe loop && loop=$(losetup -f --show /run/backing)
cd /sys/kernel/config/nvmet
mkdir subsystems/{{{PASSTHRU},{BLOCK},{LOCKED},{PRIVATE}}} hosts/{HOST} ports/{{1,2}}
echo 1 | tee subsystems/{{{PASSTHRU},{BLOCK}}}/attr_allow_any_host
echo -n /dev/nvme0 >subsystems/{PASSTHRU}/passthru/device_path
echo 1 >subsystems/{PASSTHRU}/passthru/enable
mkdir subsystems/{BLOCK}/namespaces/7
echo -n $loop >subsystems/{BLOCK}/namespaces/7/device_path
echo 1 >subsystems/{BLOCK}/namespaces/7/enable
ln -s $PWD/hosts/{HOST} subsystems/{LOCKED}/allowed_hosts/
for kv in trtype=tcp adrfam=ipv4 traddr=127.0.0.1 trsvcid=4420; do
  echo ${{kv#*=}} >ports/1/addr_${{kv%=*}}
done
for kv in trtype=tcp adrfam=ipv6 traddr=::1 trsvcid=4421; do
  echo ${{kv#*=}} >ports/2/addr_${{kv%=*}}
done
echo 8192 >ports/1/param_inline_data_size
ln -s $PWD/subsystems/* ports/1/subsystems/
ln -s $PWD/subsystems/{BLOCK} ports/2/subsystems/
"""


def url(nqn):
    return f"tcp://127.0.0.1:4420/{nqn}"


def blocks(guest, node, slba, count, size=512):
    return guest.ok(f"dd if={node} bs={size} skip={slba} count={count} status=none").raw


def source(*ranges):
    return b"".join(DATA[slba * 512 : (slba + count) * 512] for slba, count in ranges)


@pytest.fixture(scope="module")
def lab(boot):
    guest = boot("new", NAMESPACES)
    guest.put("data", DATA)
    guest.ok(SET_UP)
    return guest


@pytest.mark.parametrize("digests", DIGESTS)
def test_a_copy_goes_through_nvmet_to_qemu(lab, digests):
    sdlba = 20000 + 1000 * bool(digests)
    ranges = f"--range 101+50 --range 2300+200 --sdlba {sdlba}"
    assert lab.ok(f"nvmecopy copy {url(PASSTHRU)} -n 1 {ranges} {digests} -o json").json["ok"]
    assert blocks(lab, "/run/blk1", sdlba, 250) == source((101, 50), (2300, 200))


@pytest.mark.parametrize("digests", DIGESTS)
def test_dword_0_of_a_failed_copy_comes_back(lab, digests):
    ranges = "--raw --sdlba 30000 --slbs 0,8,99999999 --blocks 7,7,7"
    result = lab.run(f"nvmecopy copy {url(PASSTHRU)} -n 1 {ranges} {digests} -o json")
    failure = result.json["failure"]
    assert (result.code, failure["status"], failure["dw0"]) == (1, 0x080, 2)


def test_passthru_mode_lets_no_host_change_cdfe_so_via_auto_reads_and_writes(lab):
    ranges = "--range 1:64+3000 --sdlba 8"
    result = lab.ok(f"nvmecopy copy {url(PASSTHRU)} -n 2 {ranges} --via auto --queue-depth 8")
    assert "CDFE" in result.words and "006h" in result.words
    assert blocks(lab, "/run/blk2", 8, 3000) == source((64, 3000))


@pytest.mark.parametrize("digests", [False, True])
def test_a_list_of_10_kib_goes_by_r2t(lab, digests):
    sdlba = 1000 + 1000 * digests
    lab.ok("dd if=data of=/run/blk3 bs=1M count=1 oflag=direct status=none")
    lab.python(f"""
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.copy import Copy, WideSourceRange
from nvmecopy.transport.base import Options
options = Options(header_digest={digests}, data_digest={digests})
ranges = b"".join(bytes(WideSourceRange(slba=255 - n)) for n in range(256))
assert len(ranges) == 10240
with Device.open("{url(PASSTHRU)}", options=options) as device:
    device.require(Copy(nsid=3, sdlba={sdlba}, nr=255, format=1), ranges)
""")
    script = f"""for at in 0 64 128 192; do
        nvme read /run/ns3 -s $(({sdlba} + at)) -c 63 -z 262144 -y 1024 -M /dev/null -d part >&2
        cat part; done"""
    assert lab.ok(script).raw == source(*((8 * (255 - n), 8) for n in range(256)))


def test_a_disk_that_is_mounted_here_is_refused_through_passthru_mode_too(lab):
    lab.ok("mkfs.ext4 -qF /run/blk2 && mkdir -p /run/mnt && mount /run/blk2 /run/mnt")
    result = lab.run(f"nvmecopy copy {url(PASSTHRU)} -n 2 --range 0+8 --sdlba 4096")
    lab.ok("umount /run/mnt")
    assert (result.code, "mounted on '/run/mnt'" in result.words) == (2, True), result.words


def test_the_block_back_end_is_said_to_have_no_copy(lab):
    result = lab.run(f"nvmecopy copy {url(BLOCK)} --range 0+8 --sdlba 20000")
    assert result.code == 2
    assert "no Copy" in result.words and "--via" in result.words


@pytest.mark.parametrize("digests", DIGESTS)
def test_via_auto_finishes_a_job_on_the_block_back_end(lab, digests):
    sdlba = 10000 + 10000 * bool(digests)
    ranges = f"--range 3+8000 --range 1+1 --sdlba {sdlba}"
    device = f"tcp://[::1]:4421/{BLOCK}" if digests else url(BLOCK)
    result = lab.ok(f"nvmecopy copy {device} {ranges} --via auto --verify {digests}")
    assert "no Copy" in result.words
    assert blocks(lab, "/run/backing", sdlba, 8001) == source((3, 8000), (1, 1))


def test_discover_lists_what_this_host_may_use(lab):
    found = lab.ok("nvmecopy discover tcp://127.0.0.1 -o json").json
    listed = {record["url"] for record in found["records"] if record["subtype"] == 2}
    assert listed == {url(PASSTHRU), url(BLOCK)}


def test_refusals_are_named(lab):
    key = lab.ok(f"nvme gen-dhchap-key -n {HOST}").stdout.strip()
    lab.ok(f"echo -n {key} >/sys/kernel/config/nvmet/hosts/{HOST}/dhchap_key")
    for nqn, words in (
        ("nqn.2026-01.org.example:none", "no such subsystem"),
        (PRIVATE, f"does not admit the host {HOST}"),
        (LOCKED, "requires in-band authentication"),
    ):
        result = lab.run(f"nvmecopy id-ctrl {url(nqn)} --hostnqn {HOST}")
        assert (result.code, words in result.words) == (3, True), result.words


def test_keep_alives_hold_an_idle_connection_past_the_targets_timer(lab):
    lab.python(f"""
import time
from nvmecopy.host.device import Device
from nvmecopy.transport.tcp import controller
controller.KATO = 2.0
with Device.open("{url(BLOCK)}") as device:
    time.sleep(5)
    assert device.nsids == [7]
""")


def test_the_target_found_nothing_to_complain_of(lab):
    log = lab.ok("dmesg").stdout
    assert not [line for line in log.splitlines() if "nvmet_tcp" in line and "port" not in line]
    assert "keep-alive timer" not in log
