"""The transport for Linux nodes against the real driver. test_transport.py runs these."""

import mmap
import os
import random
import subprocess
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.commands.admin import Identify
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import Flush, Read, Write, ZoneAppend
from nvmecopy.transport.base import Options, Request
from nvmecopy.transport.ioctl import controller_nodes, open_ioctl

NQN = "nqn.2026-01.org.example:driver"
CONNECT = f"nvme connect -t tcp -a 127.0.0.1 -s 4420 -n {NQN}"


def export(path):
    """Shell text that serves `path` as NSID 4 with the kernel's target."""
    return f"""
        cd /sys/kernel/config/nvmet
        mkdir -p subsystems/{NQN}/namespaces/4 ports/1
        echo 1 >subsystems/{NQN}/attr_allow_any_host
        echo -n {path} >subsystems/{NQN}/namespaces/4/device_path
        echo 1 >subsystems/{NQN}/namespaces/4/enable
        for pair in trtype=tcp adrfam=ipv4 traddr=127.0.0.1 trsvcid=4420; do
            echo ${{pair#*=}} >ports/1/addr_${{pair%=*}}
        done
        ln -s $PWD/subsystems/{NQN} ports/1/subsystems/
    """


UNEXPORT = f"""
    nvme disconnect -n {NQN}
    cd /sys/kernel/config/nvmet
    rm ports/1/subsystems/{NQN}
    echo 0 >subsystems/{NQN}/namespaces/4/enable
"""


def shell(script):
    return subprocess.run(["bash", "-ec", script], check=True, stdout=subprocess.PIPE).stdout


def connect(path="/dev/nvme0", **options):
    return open_ioctl(path, Options(**options))


def both_ways(check):
    """Run a check through io_uring and through ioctl, each in a process of its own."""
    for interface in ("io_uring", "ioctl"):
        os.environ["NVMECOPY_NO_IO_URING"] = "1" if interface == "ioctl" else ""
        assert connect().traits.kernel_interface == interface
        in_child(check)


def in_child(check):
    if not (child := os.fork()):
        try:
            check()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


def send(transport, command, **buffers):
    """Send one command: through io_uring where a node has it, and else by `execute`."""
    request = Request(bytes(command), command.ADMIN, **buffers)
    if command.ADMIN or transport.traits.kernel_interface != "io_uring":
        return transport.execute(request)
    transport.submit([(0, request)])
    (outcome,) = reap_all(transport, 1).values()
    if isinstance(outcome, TransportError):
        raise outcome
    return outcome


def reap_all(transport, count):
    outcomes = []
    while len(outcomes) < count:
        outcomes += transport.reap(10)
    assert len(dict(outcomes)) == len(outcomes) == count
    return dict(outcomes)


def succeed(transport, command, **buffers):
    response = send(transport, command, **buffers)
    assert response.status.ok, f"{command}: {response.status}"
    return response


@contextmanager
def refusal(words, kind=TransportError, sent=False):
    try:
        yield
    except kind as error:
        assert words in str(error), error
        assert getattr(error, "sent", False) is sent, error
    else:
        raise AssertionError(f"no refusal that says {words!r}")


def every_kind_of_node_reaches_every_namespace():
    assert controller_nodes() == ["/dev/nvme0"]
    for path, own in (("/dev/nvme0", None), ("/run/ns2", 2), ("/run/blk2", 2)):
        transport = connect(path)
        assert transport.nsid == own
        assert succeed(transport, Identify(cns=1), read_length=4096).data[4:8] == b"lab0"
        for nsid in (1, 2):
            data = random.randbytes(512)
            succeed(transport, Write(nsid=nsid, slba=5), data=data)
            assert shell(f"dd if=/run/blk{nsid} skip=5 count=1 iflag=direct status=none") == data
        with refusal("NSID 99 has none"):
            send(transport, Flush(nsid=99))


def metadata_travels_beside_the_data():
    transport, data, metadata = connect(), random.randbytes(8192), random.randbytes(32)
    succeed(transport, Write(nsid=5, slba=9, nlb=1), data=data, metadata=metadata)
    shell("nvme read /run/ns5 -s 9 -c 1 -z 8192 -y 32 -d data -M metadata 2>&1")
    assert (Path("data").read_bytes(), Path("metadata").read_bytes()) == (data, metadata)
    response = succeed(
        transport, Read(nsid=5, slba=9, nlb=1), read_length=8192, read_metadata_length=32
    )
    assert (response.data, response.metadata) == (data, metadata)


def a_first_read_of_metadata_leaves_the_shared_zero_page_alone():
    succeed(connect(), Write(nsid=3, slba=9), data=bytes(512), metadata=b"metadata")
    response = succeed(connect(), Read(nsid=3, slba=9), read_length=512, read_metadata_length=8)
    assert response.metadata == b"metadata"
    assert mmap.mmap(-1, 4096, mmap.MAP_PRIVATE)[:8] == bytes(8)


def the_completion_has_its_dwords():
    transport = connect()
    ranges = b"".join(bytes(SourceRange(slba=slba)) for slba in (0, 8, 1 << 40))
    response = send(transport, Copy(nsid=1, sdlba=100, nr=2), data=ranges)
    assert (response.status.code, response.status.dnr, response.dw0) == (0x080, True, 2)
    response = succeed(transport, ZoneAppend(nsid=7, slba=2048), data=bytes(4096))
    assert (response.dw0, response.dw1) == (2048, 0)
    shell("nvme zns reset-zone /run/ns7 -s 2048")


def the_largest_transfer_works_and_more_is_explained():
    transport = connect()
    data = random.randbytes(transport.traits.max_transfer)
    blocks = len(data) // 4096
    succeed(transport, Write(nsid=5, nlb=blocks - 1), data=data, metadata=bytes(16 * blocks))
    lengths = {"read_length": len(data), "read_metadata_length": 16 * blocks}
    assert succeed(transport, Read(nsid=5, nlb=blocks - 1), **lengths).data == data
    with refusal(f"at most {len(data)} bytes"):
        send(transport, Read(nsid=6, nlb=255), read_length=1 << 20)
    with refusal("FUSE"):
        send(transport, Flush(nsid=1, fuse=1))


def threads_do_not_mix_their_commands():
    transport, data = connect(), random.randbytes(256 * 4096)

    def write(lba):
        request = Request(bytes(Write(nsid=6, slba=lba)), data=data[lba * 4096 :][:4096])
        assert transport.execute(request).status.ok

    with ThreadPoolExecutor(32) as pool:
        list(pool.map(write, range(256)))
    assert shell("dd if=/run/blk6 bs=1M count=1 iflag=direct status=none") == data


def a_claim_keeps_others_from_mounting():
    shell("mkfs.ext4 -qF /run/blk2")
    with connect().claim(writes=[2]):
        shell("! mount /run/blk2 /mnt")
    shell("mount /run/blk2 /mnt; umount /mnt; wipefs -aq /run/blk2")


def the_unprivileged_are_told_what_they_need():
    shell("chmod 666 /run/ns1")
    os.setuid(65534)
    with refusal("Run as root"):
        connect()
    transport = connect("/run/ns1")
    with refusal("CAP_SYS_ADMIN"):
        send(transport, Identify(cns=2), read_length=4096)
    with refusal("Cannot tell", InputError), transport.claim(writes=[1]):
        pass


def a_command_that_times_out_is_sent_once():
    shell(f"""
        modprobe -a nvmet-tcp nvme-tcp dm-delay
        dmsetup create slow --table '0 8192 delay /run/blk1 0 0 /run/blk1 0 3000'
        {export("/dev/dm-0")}
        {CONNECT} --reconnect-delay 1
        until [ -e /dev/ng1n1 ]; do sleep 0.1; done
    """)
    transport = connect("/dev/nvme1", timeout=1)
    assert not transport.traits.separate_metadata
    succeed(transport, Read(nsid=4), read_length=512)
    with refusal("--timeout", sent=True):
        send(transport, Write(nsid=4), data=bytes(512))
    while Path("/sys/class/nvme/nvme1/state").read_text() != "live\n":
        time.sleep(0.1)
    shell(UNEXPORT)
    writes = int(Path("/sys/block/dm-0/stat").read_text().split()[4])
    shell("dmsetup remove slow")
    assert writes == 1
