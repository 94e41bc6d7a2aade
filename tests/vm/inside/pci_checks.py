"""The PCIe transport against QEMU's controller. test_pci.py runs these in the guest."""

import os
import random
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from nvmecopy.cli import main
from nvmecopy.host.copy import checkpoints
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import Flush, Read, Write, ZoneAppend
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.transport.base import Options, Request
from nvmecopy.transport.pci import open_pci
from nvmecopy.transport.pci.controller import PciTransport
from tests.vm.inside.driver_checks import refusal, send, succeed

NAME = Path("/run/pci").read_text().strip()


def connect(**options):
    return closing(open_pci(NAME, Options(**options)))


def both_rings_wrap_around_many_times():
    data = random.randbytes(1016 * 512)
    with connect() as transport:
        assert transport.traits.max_depth == 127
        for first in range(0, 1016, 127):
            lbas = range(first, first + 127)
            sqes = {n: bytes(Write(nsid=2, slba=50_000 + n)) for n in lbas}
            transport.submit([(n, Request(sqes[n], data=data[n * 512 :][:512])) for n in lbas])
            ended = []
            while len(ended) < 127:
                ended += transport.reap(10)
            assert sorted(n for n, response in ended if response.status.ok) == list(lbas)
        read = Read(nsid=2, slba=50_000, nlb=1015)
        assert succeed(transport, read, read_length=len(data)).data == data
        for _ in range(100):
            assert transport.execute(Request(bytes(Sqe(opcode=0x0A, cdw10=6)), True)).status.ok


def transfers_at_mdts_carry_their_metadata():
    with connect() as transport:
        assert transport.traits.max_transfer == 512 << 10
        data, metadata = random.randbytes(512 << 10), random.randbytes(16 * 120)
        succeed(transport, Write(nsid=6, nlb=127), data=data)
        assert succeed(transport, Read(nsid=6, nlb=127), read_length=len(data)).data == data
        assert send(transport, Read(nsid=6, nlb=128), read_length=129 << 12).status.code == 0x002
        place, data = {"nsid": 5, "slba": 4000, "nlb": 119}, data[: 120 << 12]
        succeed(transport, Write(**place), data=data, metadata=metadata)
        lengths = {"read_length": len(data), "read_metadata_length": len(metadata)}
        assert succeed(transport, Read(**place), **lengths)[3:5] == (data, metadata)
        place, data = {"nsid": 8, "slba": 4000, "nlb": 999}, random.randbytes(1000 * 520)
        succeed(transport, Write(**place), data=data)
        assert succeed(transport, Read(**place), read_length=len(data)).data == data


def the_whole_completion_comes_back_for_any_nsid():
    with connect() as transport:
        ranges = b"".join(bytes(SourceRange(slba=slba)) for slba in (0, 8, 1 << 40))
        cqe = Cqe.decode(send(transport, Copy(nsid=1, sdlba=100, nr=2), data=ranges).cqe)
        assert (cqe.status.code, cqe.dw0, cqe.sqid, cqe.sqhd, cqe.p) == (0x080, 2, 1, 1, True)
        assert succeed(transport, ZoneAppend(nsid=7, slba=2048), data=bytes(4096)).dw0 == 2048
        for nsid, code in ((0, 0x00B), (99, 0x002), (0xFFFF_FFFF, 0x00B)):
            assert send(transport, Copy(nsid=nsid), data=ranges).status.code == code


def a_timeout_stops_the_controller_and_the_next_open_works():
    (config,) = Path("/sys/bus/pci/devices").glob(f"{NAME[4:]}/config")
    with connect(timeout=0.3) as transport:
        assert config.read_bytes()[4] & 4
        with refusal("has been stopped", sent=True):
            transport.execute(Request(bytes(Sqe(opcode=0x0C)), True))  # no event will come
        assert not config.read_bytes()[4] & 4  # bus mastering
        with refusal("Open the device again"):
            send(transport, Flush(nsid=1))
    with connect() as transport:
        succeed(transport, Flush(nsid=1))


def a_second_process_is_refused():
    with connect() as transport:
        for words in ("id-ctrl", "pci unbind"):
            done = subprocess.run(
                ["nvmecopy", *words.split(), NAME], capture_output=True, text=True
            )
            assert (done.returncode, "only one program" in done.stderr) == (3, True), done
        succeed(transport, Flush(nsid=1))


def die_in_the_middle(arguments, batches):
    """Run a command line, and be killed with commands in flight."""
    submit, count = PciTransport.submit, iter(range(batches))

    def submit_and_die(self, batch):
        submit(self, batch)
        if next(count, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)

    PciTransport.submit = submit_and_die
    checkpoints.CHECKPOINT_SECONDS = 0
    sys.exit(main.run(arguments.split()))
