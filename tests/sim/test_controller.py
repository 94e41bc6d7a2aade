from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nvmecopy.errors import TransportError
from nvmecopy.protocol.commands.admin import GetFeatures, GetLogPage, SetFeatures
from nvmecopy.protocol.commands.io import Compare, Read, Verify, WriteZeroes
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.opcodes import Admin, Io
from nvmecopy.sim.subsystem import Subsystem
from tests.sim.helpers import GUARD, PI16, PLAIN, Rig, noise, number, source


def test_identify_has_the_proposals_fields_in_their_places():
    rig = Rig.of()
    controller, namespace, nvm = rig.identify(1), rig.identify(0, 6), rig.identify(5, 6)
    assert number(controller, 520, 2) >> 8 == 0b111  # Copy, NVMCSA and NVMAFC
    assert (number(controller, 534, 2), number(controller, 96, 4) >> 15) == (0b1111, 1)
    assert (number(namespace, 74, 2), number(namespace, 76, 4), namespace[80]) == (256, 1024, 127)
    assert (number(namespace, 0, 8), namespace[29], namespace[33]) == (1 << 20, 1, 0x09)
    assert (number(nvm, 0, 8), nvm[8]) == ((1 << 18) - 1, 0b101)
    assert number(nvm, 12 + 4 * namespace[26], 4) == 2 << 7 | 18


def test_without_elbas_there_are_no_extended_formats():
    rig = Rig.of(PI16, elbas=False)
    assert (rig.controller.ctratt >> 15, rig.behavior().lbafee) == (0, 0)
    assert not any(rig.identify(5, 1))


def test_the_local_controller_is_as_linux_leaves_it_and_a_connected_one_is_not():
    local = Rig(Subsystem.throwaway())
    first, second = local.another_host("a"), local.another_host("b")
    first.behave(cdfe=4)
    features = [(host.behavior().lbafee, host.behavior().cdfe) for host in (local, first, second)]
    assert features == [(1, 0), (0, 4), (0, 0)]
    assert len({host.controller.cntlid for host in (local, first, second)}) == 3
    assert first.controller.subnqn == "nqn.2024-01.test:x"
    local.behave(lbafee=0, cdfe=8)
    for host in (local, first):
        host.transport.controller.reset()
    assert [bytes(host.behavior())[:6].hex() for host in (local, first)] == [
        "000001000000",
        "00" * 6,
    ]


def test_a_connected_controller_carries_metadata_in_extended_blocks():
    local = Rig.of(PLAIN, PI16)
    remote, blocks = local.another_host("a"), noise(PI16, 2)
    assert [remote.identify(0, nsid)[26] for nsid in (1, 2)] == [0x00, 0x11]
    assert remote.write(2, 0, blocks) == 0
    assert (local.namespace(2).format.extended, local.blocks(2, 0, 2)) == (False, blocks)


def test_identifiers_differ_between_namespaces_and_between_served_subsystems():
    subsystem = Subsystem.throwaway()
    rigs = [Rig(subsystem, subsystem.connect(bytes(16), nqn=nqn)) for nqn in ("nqn.a", "nqn.b")]
    found = [rig.identifiers(nsid)[kind] for rig in rigs for nsid in rig.nsids for kind in (2, 3)]
    assert len(set(found)) == 28
    assert rigs[0].identifiers(1)[2] == rigs[0].identify(0, 1)[104:120]


def test_cdfe_drops_its_unused_bits_and_reserved_values_are_refused():
    rig = Rig.of(PLAIN, formats=[0, 1, 2])
    rig.behave(cdfe=0b1111, acre=1)
    assert bytes(rig.behavior())[:6].hex() == "010001000400"
    assert rig.status(SetFeatures(fid=0x16), b"\0\0\2" + bytes(509)) == 0x002


def test_features_have_current_and_default_values_and_cannot_be_saved():
    rig = Rig.of(PLAIN)
    assert rig.set_feature(0x06, 0) == 0
    assert [rig.require(GetFeatures(fid=0x06, sel=sel)).dw0 for sel in range(4)] == [0, 1, 1, 4]
    assert rig.status(SetFeatures(fid=0x06, sv=True)) == 0x10D
    assert rig.set_feature(0x0E, 0) == 0x002


@pytest.mark.parametrize(("state", "after"), [(1, 1), (2, 0), (3, 3)])
def test_write_protection_lasts_as_long_as_its_state_says(state, after):
    rig = Rig.of(PLAIN)
    assert rig.set_feature(0x84, state, nsid=1) == 0
    assert rig.identify(0, 1)[99] == rig.identify(8, 1)[8] == 1
    if state > 1:
        assert rig.set_feature(0x84, 0, nsid=1) == 0x10E
    rig.inject("power-loss")
    with pytest.raises(TransportError):
        rig.copy((0, 1))
    rig.transport.controller.reset()
    assert rig.require(GetFeatures(fid=0x84, nsid=1)).dw0 == after


def test_a_copy_counts_as_a_read_and_a_write_command_in_both_logs():
    rig = Rig.of(PLAIN, PLAIN)
    rig.copy((0, 8), (9, 8))
    rig.write(1, 0, noise(PLAIN, 1))
    rig.write(1, 0, noise(PLAIN, 1), Compare)
    rig.read(1, 0)
    rig.io(WriteZeroes, 1, 0)
    smart, group = rig.log(0x02), rig.log(0x09, lsi=1)
    assert [number(smart, at, 16) for at in (32, 48, 64, 80)] == [1, 1, 3, 2]
    assert [number(group, at, 16) for at in (96, 112)] == [3, 2]


def test_verify_counts_as_data_read_but_not_as_a_read_command():
    rig = Rig.of(PLAIN)
    rig.io(Verify, 1, 0, 1001)
    assert [number(rig.log(0x02), at, 16) for at in (32, 64)] == [2, 0]


def test_the_error_log_keeps_the_last_64_errors_newest_first():
    rig = Rig.of(PLAIN, PI16)
    for _ in range(70):
        rig.read(1, 1 << 20)
    rig.inject("bad-guard", nsid=2, lba=11)
    assert rig.copy((9, 4, {"snsid": 2}), format=2, prinfor=8 | GUARD, cid=0x77) == (0x282, 0)
    log = rig.log(0x01, 4096)
    assert [number(log, at, 8) for at in range(0, 4096, 64)] == list(range(71, 7, -1))
    newest = [number(log, *place) for place in ((10, 2), (12, 2), (16, 8), (24, 4), (31, 1))]
    assert newest == [0x77, 0x4282 << 1, 11, 2, 0x19]
    assert [number(rig.log(0x02), at, 16) for at in (160, 176)] == [1, 71]


def test_the_effects_log_lists_what_each_command_set_has():
    rig = Rig.of(without=["verify"])
    for csi, append in ((0, 0), (2, 3)):
        log = rig.log(0x05, 4096, csi=csi)
        assert [log[1024 + 4 * opcode] for opcode in (0x02, 0x19, 0x0C, 0x7D)] == [1, 3, 0, append]


def test_logs_take_offsets_and_refuse_absurd_lengths():
    rig = Rig.of(PLAIN, mdts=0)
    assert rig.log(0x03, 8, lpo=8) == b"1.0     "
    assert rig.log(0x00, 16) == b"\1\0\0\0" * 4
    assert rig.status(GetLogPage(lid=0x02, numd=0xFFFF_FFFF)) == 0x002
    assert rig.status(GetLogPage(lid=0x70)) == 0x109


def test_fused_operations_are_refused():
    rig = Rig.of(PLAIN)
    assert (rig.controller.fuses, rig.status(Read(nsid=1, fuse=1), read=512)) == (0, 0x002)


def test_threads_share_a_controller():
    rig = Rig.of(PLAIN)
    with ThreadPoolExecutor(8) as pool:
        results = set(pool.map(lambda n: rig.copy((n, 1), sdlba=5000 + n), range(200)))
    assert (results, rig.data(1, 5000, 200)) == ({(0, 0)}, source(1, 0, 200))


def test_a_closed_simulator_says_so():
    rig = Rig.of(PLAIN)
    rig.subsystem.close()
    rig.subsystem.close()
    with pytest.raises(TransportError, match="closed"):
        rig.copy((0, 1))


def _dwords(draw):
    """Mostly small values and single bits, since those get past the first check."""
    return draw.choice(
        [0, 0, 0, 1, draw.randrange(24), 1 << draw.randrange(32), draw.getrandbits(32)]
    )


@settings(max_examples=settings().max_examples // 6)
@given(st.randoms(use_true_random=True), st.booleans())
def test_any_command_with_any_buffers_gets_a_completion(draw, fabrics):
    local = Rig.of()
    controller = (local.another_host("a") if fabrics else local).transport.controller
    for cid in range(300):
        admin = draw.random() < 0.4
        opcode = draw.choice([*(Admin if admin else Io), draw.randrange(256)])
        fields = {f"cdw{n}": _dwords(draw) for n in (2, 3, 10, 11, 12, 13, 14, 15)}
        if not admin:
            fields["cdw12"] &= 0xFFFF_03FF  # very long runs only cost time
        nsid = draw.choice([*range(9), 0xFFFF_FFFF])
        sqe = bytes(Sqe(opcode=opcode, nsid=nsid, cid=cid, **fields))
        words = [_dwords(draw) & 0x8000_01FF for _ in range(10)]
        unit = b"".join(word.to_bytes(4, "little") for word in words)
        data = (unit * 500)[: draw.choice([0, 7, 32, 512, 4096, 20000])]
        length = draw.choice([64] * 30 + [4, 63, 65])
        reply = controller.execute(
            sqe.ljust(65, b"\0")[:length], admin=admin, data=data, metadata=data[:64]
        )
        assert (len(reply.cqe), number(reply.cqe, 12, 2)) == (16, cid)
