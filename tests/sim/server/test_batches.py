"""Commands that arrive together are committed together, and none completes before that."""

import socket
import sqlite3
from contextlib import closing

import pytest

from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.storage.store import Store
from nvmecopy.sim.subsystem import create_image, open_subsystem
from tests.sim.helpers import Rig
from tests.sim.server.raw_host import io_queue
from tests.transport.helpers import serving
from tests.transport.sockets import until


@pytest.fixture
def image(tmp_path):
    create_image(path := str(tmp_path / "lab.img"))
    return path


def send_copies(host, sources, **fields):
    """Send one-block Copies in one segment. Command N copies to LBA 5000 + N."""
    host.socket.sendall(
        b"".join(
            host.capsule(
                Copy(nsid=1, sdlba=5000 + n, **fields), bytes(SourceRange(slba=slba)), cid=n
            )
            for n, slba in enumerate(sources)
        )
    )


def written(image, count):
    with open_subsystem(image) as subsystem:
        return Rig(subsystem).written(1, 5000, count)


def has_input(host):
    with closing(host.socket.dup()) as peek:
        peek.settimeout(0.05)
        try:
            return bool(peek.recv(1, socket.MSG_PEEK))
        except TimeoutError:
            return False


@pytest.mark.parametrize("step", ["commit", "sync"])
def test_a_batch_is_committed_and_flushed_once_before_any_completion(image, monkeypatch, step):
    with serving(image) as server:
        host, early, real = io_queue(server), [], getattr(Store, step)

        def watched(store):
            early.append(has_input(host))
            real(store)

        monkeypatch.setattr(Store, step, watched)
        send_copies(host, [0, 1, 1 << 40, 3], fua=True)
        until(lambda: early)  # leave the socket to the watcher until it has looked
        answers = [host.completion() for _ in range(4)]
        assert early == [False]
        monkeypatch.undo()
        assert [(each.cid, each.status.code) for each in answers] == list(
            enumerate([0, 0, 0x80, 0])
        )
        assert written(image, 4) == "##.#"


def test_a_failed_commit_withholds_and_undoes_the_whole_batch(image, monkeypatch):
    def fail(_store):
        raise sqlite3.OperationalError("disk I/O error")

    with serving(image) as server:
        host = io_queue(server)
        monkeypatch.setattr(Store, "commit", fail)
        send_copies(host, range(8))
        assert host.take() is None
        monkeypatch.undo()
    assert written(image, 8) == "." * 8


def test_a_power_loss_spares_the_completions_before_it_and_runs_nothing_after(image):
    with serving(image) as server:
        host = io_queue(server)
        server.fabric.subsystem.inject(Fault("power-loss", nth=3))
        send_copies(host, range(5))
        assert [host.completion().cid, host.completion().cid, host.take()] == [0, 1, None]
    assert written(image, 5) == "##..."


def test_a_command_reads_what_an_earlier_one_of_its_batch_wrote(image):
    with serving(image) as server:
        host = io_queue(server)
        send_copies(host, [7, 5000, 5001])
        assert all(host.completion().status.ok for _ in range(3))
        assert Rig(server.fabric.subsystem).data(1, 5002)[:31].endswith(b"0007")


def test_a_capsule_that_only_resembles_those_before_it_is_checked_by_itself():
    copy, source = Copy(nsid=1, sdlba=5000), bytes(SourceRange())
    with serving() as server:
        host = io_queue(server)
        lengths = (32, 32, 64, 32, 32)
        raw = b"".join(host.capsule(copy, source, cid=n, length=s) for n, s in enumerate(lengths))
        host.socket.sendall(raw[:-1])
        answers = [host.completion() for _ in range(4)]
        host.socket.sendall(raw[-1:])
        answers.append(host.completion())
    assert {each.cid: each.status.code for each in answers} == {0: 0, 1: 0, 2: 0xF, 3: 0, 4: 0}
    assert (answers[-1].sqhd, answers[-1].sqid) == (6, 1)  # Connect was the first entry
