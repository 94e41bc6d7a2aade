"""What io_uring could get wrong that an ioctl cannot. test_io_uring.py runs these in the guest."""

import os
import random
import signal
import subprocess
import threading
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import nvmecopy
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.transport.base import Request
from tests.vm.inside.driver_checks import (
    CONNECT,
    UNEXPORT,
    connect,
    export,
    in_child,
    reap_all,
    refusal,
    shell,
    succeed,
)


def disk_bytes(nsid, size):
    return shell(f"dd if=/run/blk{nsid} bs={size} count=1 iflag=direct status=none")


def commands_that_wait_for_room_are_not_mixed_up():
    """With four tags, most commands wait in a kernel thread, which reads their entries late.

    Now and then such a thread also cuts their addresses to 32 bits.
    """
    limits = {path: path.read_text() for path in Path("/sys/block").glob("nvme*/queue/nr_requests")}
    for path in limits:
        with suppress(OSError):  # a multipath head has no tags
            path.write_text("4")
    data = random.randbytes(600 * 512)
    writes = [
        (lba, Request(bytes(Write(nsid=2, slba=lba)), data=data[lba * 512 :][:512]))
        for lba in range(600)
    ]
    with closing(connect()) as transport:
        in_flight = 0
        while writes or in_flight:
            batch = writes[: 256 - in_flight]
            del writes[: len(batch)]
            transport.submit(batch)
            ended = transport.reap(10)
            failed = [end for _, end in ended if isinstance(end, Exception) or not end.status.ok]
            assert not failed, failed
            in_flight += len(batch) - len(ended)
        threads = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    assert any(name.startswith("iou-wrk") for name in threads)
    assert disk_bytes(2, len(data)) == data
    for path, limit in limits.items():
        with suppress(OSError):
            path.write_text(limit)


def another_thread_or_a_forked_child_can_take_over():
    def round_trip():
        data = random.randbytes(512)
        succeed(transport, Write(nsid=2), data=data)
        results.append(succeed(transport, Read(nsid=2), read_length=512).data == data)
        assert results[-1]

    results = []
    with closing(connect("/run/blk2")) as transport:
        round_trip()
        thread = threading.Thread(target=round_trip)
        thread.start()
        thread.join()
        transport.submit([(5, Request(bytes(Read(nsid=2)), read_length=512))])
        in_child(round_trip)
        assert reap_all(transport, 1)[5].status.ok
    assert results == [True, True]


def a_claim_ends_at_once_when_nothing_is_in_flight():
    with closing(connect()) as transport:
        for _ in range(10):
            with transport.claim(writes=[2]):
                succeed(transport, Write(nsid=2), data=bytes(512))
            os.close(os.open("/run/blk2", os.O_EXCL))


def where_io_uring_is_switched_off_the_ioctl_serves():
    switch = Path("/proc/sys/kernel/io_uring_disabled")
    if switch.exists():  # since Linux 6.6
        switch.write_text("2")
        with closing(connect()) as transport:
            switch.write_text("0")
            assert transport.traits.why_ioctl == "io_uring: Operation not permitted"
            succeed(transport, Read(nsid=2), read_length=512)


@contextmanager
def stalling_disk():
    """Gives a namespace on loopback, whose commands hang after 'dmsetup suspend stall'."""
    shell(f"""
        modprobe -a nvmet-tcp nvme-tcp dm-mod
        dmsetup create stall --table '0 8192 linear /run/blk3 0'
        {export("/dev/dm-0")}
        {CONNECT}
        until [ -e /dev/ng1n1 -a -e /dev/nvme1n1 ]; do sleep 0.1; done
    """)
    yield "/dev/nvme1n1"
    shell(f"{UNEXPORT}\ndmsetup remove stall")


def abandon_a_write(transport, data):
    shell("dmsetup suspend stall")
    transport.submit([(0, Request(bytes(Write(nsid=4)), data=data))])
    assert transport.reap(0.05) == []


def the_disk_stays_held_until_a_late_write_has_ended():
    def killed():
        transport = connect(node)
        with transport.claim(writes=[4]):
            abandon_a_write(transport, data)
            os.kill(os.getpid(), signal.SIGKILL)

    def interrupted():
        transport = connect(node)
        with suppress(KeyboardInterrupt), closing(transport), transport.claim(writes=[4]):
            abandon_a_write(transport, data)
            raise KeyboardInterrupt

    def kill():
        if not (child := os.fork()):
            killed()
        assert os.waitpid(child, 0)[1] == signal.SIGKILL

    with stalling_disk() as node, closing(connect(node)) as other:
        for abandon in (kill, interrupted):
            data = random.randbytes(512)
            abandon()
            time.sleep(0.3)  # for a kernel that lets go in the background
            with refusal("holds it exclusively", InputError), other.claim(writes=[4]):
                pass
            assert disk_bytes(3, 512) != data
            shell("dmsetup resume stall")
            while not can_claim(other):
                time.sleep(0.05)
            assert disk_bytes(3, 512) == data


def can_claim(transport):
    with suppress(InputError), transport.claim(writes=[4]):
        return True
    return False


def copy_during(script):
    """Run a script in the middle of a job. Returns the source's data and the job's result."""
    size = 4 << 20
    shell(f"""
        dd if=/dev/urandom of=/run/blk1 bs={size} count=1 oflag=direct status=none
        dd if=/dev/zero of=/run/blk1 bs={size} seek=1 count=1 oflag=direct status=none
    """)
    source = disk_bytes(1, size)
    helper = subprocess.Popen(["bash", "-ec", f"read; {script}"], stdin=subprocess.PIPE)

    def progress(done, total):
        if done >= 64 and not helper.stdin.closed:
            helper.stdin.write(b"\n")
            helper.stdin.close()

    # Each Copy takes 1 KiB, so that the job lasts.
    job = nvmecopy.Job(nvmecopy.Destination(size // 512), [nvmecopy.Range(0, size // 512)])
    with nvmecopy.open_device("/run/ns1") as device:
        try:
            result = nvmecopy.run_copy(device, job, queue_depth=32, progress=progress)
        except nvmecopy.CopyError as error:
            result = error.result
    assert helper.wait() == 0
    return source, result


def check_account(source, result):
    blocks = len(source) // 512
    copied = disk_bytes(1, 2 * len(source))[len(source) :]
    if result.ok:
        assert copied == source
        return
    failure = result.failure
    print(failure.message, failure.done, failure.uncertain, failure.untouched)
    assert sum(e.count for e in (*failure.done, *failure.uncertain, *failure.untouched)) == blocks
    for extents, expected in ((failure.done, source), (failure.untouched, bytes(len(source)))):
        for extent in extents:
            place = slice((extent.slba - blocks) * 512, (extent.slba - blocks + extent.count) * 512)
            assert copied[place] == expected[place], extent


def a_reset_in_mid_job_gives_a_true_account():
    check_account(*copy_during("echo 1 >/sys/class/nvme/nvme0/reset_controller"))


def a_removal_in_mid_job_gives_a_true_account():
    source, result = copy_during("echo 1 >/sys/class/nvme/nvme0/device/remove")
    shell("""
        echo 1 >/sys/bus/pci/rescan
        until path=$(grep -lx 1 /sys/block/nvme?n*/nsid); do sleep 0.1; done 2>/dev/null
        ln -sf /dev/$(basename $(dirname $path)) /run/blk1
        until [ -e /run/blk1 ]; do sleep 0.1; done
    """)
    assert (result.ok, result.failure and result.failure.kind) == (False, "transport")
    check_account(source, result)


def run_all():
    """The removal comes last, since the nodes get other names after it."""
    for check in (
        commands_that_wait_for_room_are_not_mixed_up,
        another_thread_or_a_forked_child_can_take_over,
        a_claim_ends_at_once_when_nothing_is_in_flight,
        where_io_uring_is_switched_off_the_ioctl_serves,
        the_disk_stays_held_until_a_late_write_has_ended,
        a_reset_in_mid_job_gives_a_true_account,
        a_removal_in_mid_job_gives_a_true_account,
    ):
        print(check.__name__, flush=True)
        check()
