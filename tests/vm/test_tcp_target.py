"""Linux's own NVMe/TCP host, and stock nvme-cli, against `sim serve`."""

import random

import pytest

from tests.vm.helpers import CONNECT, NQN, SERVE, URL

DATA = random.Random(4).randbytes(3 << 20)


def pattern(nsid, slba, count):
    return b"".join(b"ns%04d lba %020d\n" % (nsid, slba + n) * 16 for n in range(count))


def blocks(guest, nsid, slba, count):
    return guest.ok(f"dd if=/run/rblk{nsid} skip={slba} count={count} status=none").raw


@pytest.fixture(
    scope="module",
    params=[("new", "--hdr-digest --data-digest"), ("old", "--disable-sqflow")],
    ids=["6.12 with digests", "6.1 without flow control"],
)
def attached(boot, request):
    kernel, flags = request.param
    guest = boot(kernel, {1: (1, "")}, cpus=2 if kernel == "new" else 1)
    guest.put("data", DATA)
    guest.ok(SERVE)
    guest.ok(CONNECT.format(flags=flags), timeout=60)
    return guest


def test_nvme_cli_discovers_and_identifies_it(attached):
    (record,) = attached.ok("nvme discover -t tcp -a 127.0.0.1 -s 4420 -o json").json["records"]
    assert (record["subnqn"], record["traddr"], record["trsvcid"]) == (NQN, "127.0.0.1", "4420")
    controller = attached.ok("nvme id-ctrl /dev/nvme1 -o json").json
    assert (controller["subnqn"], controller["ocfs"]) == (NQN, 0xF)
    namespace = attached.ok("nvme id-ns /run/rns1 -o json").json
    assert (namespace["nsze"], namespace["mssrl"], namespace["mcl"]) == (1 << 20, 256, 1024)
    assert (
        attached.ok("cat /sys/block/$(basename $(readlink /run/rblk7))/queue/zoned").words
        == "host-managed"
    )


def test_nvme_copy_works_and_is_logged(attached):
    attached.ok("nvme copy /run/rns1 --sdlba=10001 --slbs=101,2300 --blocks=49,99")
    assert blocks(attached, 1, 10001, 150) == pattern(1, 101, 50) + pattern(1, 2300, 100)
    refused = attached.run("nvme copy /run/rns1 --sdlba=10001 --slbs=0 --blocks=256")
    assert refused.code and "0x4183" in refused.words
    assert "Copy ns 1 101+50 2300+100 to 10001: ok" in attached.ok("cat log").stdout


def test_metadata_travels_as_extended_blocks_and_zones_take_writes(attached):
    attached.ok("nvme read /run/rns3 -s 9 -c 0 -z 520 -d block")
    block = attached.get("block")
    assert (block[:512], block[516:520]) == (pattern(3, 9, 1), b"\0\0\0\x09")
    attached.ok("dd if=data of=/run/rblk7 bs=64k count=2 oflag=direct; cmp -n 128k data /run/rblk7")


def test_ext4_survives_a_remount_and_fsck(attached):
    attached.ok("""
        mkfs.ext4 -q /run/rblk2 32M && mkdir -p mnt && mount /run/rblk2 mnt
        cp data mnt/ && cp -r examples mnt/ && umount mnt && echo 3 >/proc/sys/vm/drop_caches
        mount /run/rblk2 mnt && cmp data mnt/data && diff -r examples mnt/examples
    """)
    refused = attached.run(f"nvmecopy write-zeroes {URL} -n 2 -s 0 --count 64")
    assert refused.code == 2 and "mounted on '/work/mnt'" in refused.words
    attached.ok("umount mnt && fsck.ext4 -fn /run/rblk2")


def test_the_kernel_sees_what_another_host_copies(attached):
    # An open disk keeps its page cache.
    script = f"""
        exec 3</run/rblk1
        dd if=/run/rblk1 skip=20000 count=8 status=none >/dev/null
        nvmecopy copy {URL} -n 1 --range 5+8 --sdlba 20000 >&2
        dd if=/run/rblk1 skip=20000 count=8 status=none
    """
    assert attached.ok(script).raw == pattern(1, 5, 8)


def test_the_kernel_hears_of_a_format_by_another_host(attached):
    size = "blockdev --getss /run/rblk4"
    assert attached.ok(size).words == "4096"
    attached.ok(f"nvmecopy format {URL} -n 4 --lbaf 0 --yes")
    attached.ok(f"until [ $({size}) = 512 ]; do sleep 0.2; done", timeout=30)


def test_the_kernel_met_no_error_and_data_outlives_the_server(attached):
    log = attached.ok("dmesg | grep nvme1").stdout.lower()
    assert not [word for word in ("error", "fail", "timeout", "reconnect") if word in log], log
    attached.ok("dd if=data of=/run/rblk1 bs=1M count=1 oflag=direct; nvme reset /dev/nvme1")
    attached.ok("dd if=/run/rblk1 bs=1M count=1 iflag=direct | cmp -n 1M - data")
    attached.ok(f"""
        nvme disconnect -n {NQN} && kill $(cat pid)
        until grep -q Stopped log; do sleep 0.2; done
        nvmecopy read sim:lab.img -n 1 --count 2048 -d back && cmp -n 1M back data
    """)
    assert "Dropped" not in attached.ok("cat log").stdout
