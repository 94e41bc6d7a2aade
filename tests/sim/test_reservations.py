import struct

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.protocol.commands.admin import FormatNvm
from nvmecopy.protocol.commands.io import (
    Compare,
    DatasetManagement,
    Flush,
    Read,
    Verify,
    Write,
    WriteUncorrectable,
    WriteZeroes,
)
from nvmecopy.protocol.commands.management import NamespaceAttachment, NamespaceManagement, Sanitize
from nvmecopy.protocol.entries import Sqe
from tests.sim.helpers import PLAIN, Rig, noise, number

CONFLICT = 0x083


def send(host, opcode, action, keys, rtype=0, more=0):
    command = Sqe(opcode=opcode, nsid=1, cdw10=action | rtype << 8 | more)
    return host.status(command, struct.pack(f"<{len(keys)}Q", *keys))


def register(host, new, current=0, action=0, more=0):
    return send(host, 0x0D, action, (current, new), more=more)


def acquire(host, key, rtype, preempt=None):
    return send(host, 0x11, int(preempt is not None), (key, preempt or 0), rtype)


def release(host, key, rtype=0, clear=False):
    return send(host, 0x15, int(clear), (key,), rtype)


def report(host):
    """The generation, the type, and whether each key holds the reservation."""
    raw = host.require(Sqe(opcode=0x0E, nsid=1, cdw10=127, cdw11=1), read=512).data
    starts = range(64, 64 + 64 * number(raw, 5, 2), 64)
    return number(raw, 0, 4), raw[4], {number(raw, at + 8, 8): raw[at + 2] for at in starts}


def hosts(rtype):
    """The holder, with key 1; a registrant, with key 2; and a stranger."""
    holder = Rig.of(PLAIN, PLAIN)
    registrant, stranger = holder.another_host("b"), holder.another_host("c")
    assert register(holder, 1) == register(registrant, 2) == acquire(holder, 1, rtype) == 0
    return holder, registrant, stranger


@pytest.mark.parametrize(
    ("rtype", "rights"),
    [
        (1, ["rw", "r", "r"]),
        (2, ["rw", "", ""]),
        (3, ["rw", "rw", "r"]),
        (4, ["rw", "rw", ""]),
        (5, ["rw", "rw", "r"]),
        (6, ["rw", "rw", ""]),
    ],
)
def test_sources_count_as_reads_and_the_destination_as_a_write(rtype, rights):
    for host, right in zip(hosts(rtype), rights, strict=True):
        host.behave(cdfe=4)
        reads, writes = (0 if letter in right else CONFLICT for letter in "rw")
        ranges = [(0, 1, {"snsid": 2}), (0, 1, {"snsid": 1})]
        assert host.copy(*ranges, nsid=2, format=2) == (reads, int(bool(reads)))
        assert host.copy(ranges[0], format=2) == (writes, 0)
        blocks = noise(PLAIN, 1)._replace(data=bytes(512))
        assert {host.io(kind, 1, 9000, 1, blocks) for kind in (Read, Verify, Compare)} == {reads}
        kinds = (Write, WriteZeroes, WriteUncorrectable)
        assert {host.io(kind, 1, 9, 1, blocks) for kind in kinds} == {writes}
        assert {host.status(Flush(nsid=1)), host.deallocate(1, (9, 1))} == {writes}


def test_admin_commands_that_destroy_data_count_as_writes():
    _, _, stranger = hosts(1)
    for command in (FormatNvm(nsid=1), NamespaceManagement(nsid=1, sel=1), Sanitize(sanact=2)):
        assert stranger.status(command) == CONFLICT
    own = struct.pack("<HH", 1, stranger.transport.controller.cntlid).ljust(4096, b"\0")
    assert stranger.status(NamespaceAttachment(nsid=1, sel=1), own) == CONFLICT
    assert stranger.written(1, 0, 1) == stranger.written(2, 0, 1) == "#"


def test_dataset_management_counts_as_a_write_even_when_it_only_hints():
    _, _, stranger = hosts(1)
    assert stranger.status(DatasetManagement(nsid=1, idr=True), bytes(16)) == CONFLICT


def test_rights_go_with_the_host_identifier_not_the_controller():
    holder, registrant, _ = hosts(4)
    registrant.close()
    assert holder.another_host("b").read(1, 0) == 0


def test_registering_replacing_and_unregistering_need_the_key():
    holder, registrant, stranger = hosts(1)
    assert [register(registrant, 2), register(registrant, 3)] == [0, CONFLICT]
    assert register(registrant, 3, current=9, action=2) == CONFLICT
    assert register(stranger, 3, action=2, more=8) == CONFLICT
    assert register(registrant, 3, current=9, action=2, more=8) == 0  # IEKEY
    assert report(stranger) == (4, 1, {1: 1, 3: 0})
    assert register(holder, 0, current=1, action=1) == 0
    assert report(stranger) == (5, 0, {3: 0})


def test_an_all_registrants_reservation_lasts_until_the_last_one_leaves():
    holder, registrant, _ = hosts(6)
    register(holder, 0, current=1, action=1)
    assert report(holder)[1:] == (6, {2: 1})
    register(registrant, 0, current=2, action=1)
    assert report(holder)[1:] == (0, {})


def test_only_the_holder_acquires_again_or_releases_and_with_the_same_type():
    holder, registrant, stranger = hosts(3)
    assert [acquire(holder, 1, 3), acquire(holder, 1, 4), acquire(holder, 1, 7)] == [0, CONFLICT, 2]
    assert (
        acquire(registrant, 2, 3) == acquire(stranger, 0, 3) == release(stranger, 0, 3) == CONFLICT
    )
    assert [release(registrant, 2, 3), release(holder, 1, 4)] == [0, 0x002]
    assert report(holder)[1] == 3
    assert release(holder, 1, 3) == 0
    assert report(holder) == (2, 0, {1: 0, 2: 0})
    assert release(registrant, 2, clear=True) == 0
    assert report(holder) == (3, 0, {})


@pytest.mark.parametrize(
    ("rtype", "key", "status", "after"),
    [
        (1, 1, 0, (2, {2: 1, 3: 0})),
        (1, 3, 0, (1, {1: 1, 2: 0})),
        (1, 0, 0x002, (1, {1: 1, 2: 0, 3: 0})),
        (5, 0, 0, (2, {2: 1})),
        (5, 1, 0, (5, {2: 1, 3: 1})),
        (5, 9, CONFLICT, (5, {1: 1, 2: 1, 3: 1})),
    ],
)
def test_preempting_takes_the_reservation_or_only_registrations(rtype, key, status, after):
    _, registrant, third = hosts(rtype)
    register(third, 3)
    assert acquire(registrant, 2, 2, preempt=key) == status
    assert report(registrant)[1:] == after


@pytest.mark.parametrize(("cptpl", "rtype"), [(2, 0), (3, 1)])
def test_a_reservation_outlives_a_reset_and_only_with_ptpl_a_power_loss(cptpl, rtype):
    holder, _, _ = hosts(1)
    register(holder, 1, more=cptpl << 30)
    holder.transport.controller.reset()
    assert report(holder)[1] == 1
    holder.inject("power-loss")
    with pytest.raises(TransportError):
        holder.copy((0, 1))
    holder.transport.controller.reset()
    assert report(holder)[1] == rtype


def test_the_short_report_does_not_fit_128_bit_host_identifiers():
    assert Rig.of(PLAIN).status(Sqe(opcode=0x0E, nsid=1, cdw10=127), read=512) == 0x018
