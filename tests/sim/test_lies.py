"""Controllers that lie, and the shipped imitation of SPDK against recordings of the real one."""

import shutil

import pytest

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.commands.reservations import ReservationType
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.namespace import IdentifyNamespace
from nvmecopy.sim.profiles.model import Profile
from nvmecopy.sim.state.shared import SimBehavior
from nvmecopy.sim.subsystem import create_image, load_profile, open_subsystem
from nvmecopy.sim.summary import summarize
from tests.helpers import ROOT
from tests.sim.helpers import APP, GUARD, PI16, PLAIN, PRACT, REF, Rig, noise, source

DATA = ROOT / "tests" / "data"


def liar(lie, *formats):
    return Rig.of(*formats, settings=SimBehavior(lies=[lie]))


def recorded(name):
    return (DATA / "spdk" / f"spdk-{name}.bin").read_bytes()


@pytest.fixture
def spdk():
    return Rig(open_subsystem("spdk"))


def test_a_copy_that_ignores_pract_keeps_the_old_tags_and_inserts_none():
    rig = liar("copy-ignores-pract", PI16, PLAIN)
    assert rig.copy((7, 2), prinfor=PRACT, prinfow=PRACT, tags=5000) == (0, 0)
    assert rig.blocks(1, 5000, 2) == rig.blocks(1, 7, 2)
    assert rig.copy((7, 1, {"snsid": 2}), format=2, prinfow=PRACT, tags=5000) == (0, 0)
    assert rig.blocks(1, 5000) == (source(2, 7, 1), bytes(8))
    rig.inject("bad-guard", lba=7)
    assert rig.copy((7, 1), prinfor=PRACT | GUARD, prinfow=PRACT)[0] == 0x282


def test_a_copy_that_ignores_checks_gives_damaged_data_a_new_guard():
    rig = liar("copy-ignores-checks", PI16)
    rig.inject("flip-bit", lba=7)
    assert rig.copy((7, 1), prinfor=PRACT | GUARD | REF, prinfow=PRACT, tags=5000) == (0, 0)
    assert (rig.read(1, 7, prinfo=GUARD), rig.read(1, 5000, prinfo=GUARD)) == (0x282, 0)


def test_reads_and_writes_can_ignore_their_checks():
    rig, blocks = liar("io-ignores-checks", PI16), noise(PI16, 1, tags=9)
    assert rig.write(1, 5, blocks, prinfo=REF, tags=5) == 0
    assert rig.read(1, 5, prinfo=REF, tags=5) == 0
    assert rig.blocks(1, 5) == blocks


def test_a_stale_source_is_the_last_other_namespace():
    rig = liar("stale-source", PLAIN, PLAIN, PLAIN)
    ranges = [(lba, 1, {"snsid": nsid}) for lba, nsid in enumerate((1, 2, 1, 3, 1))]
    assert rig.copy(*ranges, format=2) == (0, 0)
    wanted = [source(nsid, lba, 1) for lba, nsid in enumerate((1, 2, 2, 3, 3))]
    assert rig.data(1, 5000, 5) == b"".join(wanted)


def test_the_last_of_several_ranges_is_dropped():
    rig = liar("drops-last-range", PLAIN)
    assert rig.copy((0, 2), (9, 1), (20, 2)) == rig.copy((0, 1), sdlba=5006) == (0, 0)
    assert rig.written(1, 5000, 7) == "###...#"


def test_a_copy_that_ignores_fua_is_lost_with_the_cache():
    rig = liar("copy-ignores-fua", PLAIN)
    rig.inject("power-loss", command="flush", lose_cache=True)
    assert rig.copy((0, 1), fua=True) == (0, 0)
    with rig.subsystem.transaction as shared:
        shared.lose_cache()
    assert rig.written(1, 5000, 1) == "."


def test_a_copy_that_ignores_reservations_passes_where_read_and_write_do_not():
    reserved = {"reservation": ReservationType.EXCLUSIVE_ACCESS}
    assert Rig.of(reserved).copy((0, 2))[0] == 0x083
    rig = liar("copy-ignores-reservations", reserved)
    assert (rig.read(1, 0), rig.write(1, 0, noise(PLAIN, 1))) == (0x083, 0x083)
    assert rig.copy((0, 2)) == (0, 0)
    assert summarize(rig.subsystem).namespaces[0].written == 2


def test_hidden_pi_makes_the_copies_of_written_blocks_unreadable():
    rig = liar("hidden-pi", PLAIN)
    assert rig.copy((4094, 4), (7, 1)) == (0, 0)  # the pattern ends at LBA 4095
    assert [rig.read(1, lba) for lba in range(5000, 5005)] == [6, 6, 0, 0, 6]
    assert rig.write(1, 5000, rig.blocks(1, 4094, 2)) == rig.read(1, 5000, 4) == 0


def test_ceph_copies_the_first_range_alone_and_reports_its_status():
    rig = Rig(open_subsystem("ceph"))
    limits = rig.namespace(1).identify
    assert (rig.controller.model, rig.controller.ocfs) == ("Ceph bdev Controller", 1)
    assert (limits.msrc, limits.mssrl, limits.mcl) == (20, 32767, 32767)
    assert rig.copy((0, 2), (9, 1), (1 << 40, 1)) == (0, 0)
    assert rig.written(1, 5000, 4) == "##.."
    assert rig.copy((1 << 40, 1), (9, 1))[0] == 0x006


def test_ceph_carries_out_format_2_without_advertising_or_enabling_it():
    rig = Rig(open_subsystem("ceph"))
    own, other = (3, 1, {"snsid": 1}), (7, 2, {"snsid": 2})
    assert rig.copy(own, other, format=2) == (0, 0)
    assert rig.data(1, 5000, 3) == source(1, 3, 1) + source(2, 7, 2)
    rig.behave(cdfe=0b100)
    assert rig.behavior().cdfe == 0
    for nsid in (0, 3, 9):  # no NSID, another block size, and an inactive namespace
        assert rig.copy(own, (0, 1, {"snsid": nsid}), format=2) == (0x002, 0)


def test_spdk_identifies_as_recorded(spdk):
    real = IdentifyController.decode(recorded("id-ctrl"))
    own = {name: getattr(real, name) for name in ("sn", "cntlid", "subnqn", "psds")}
    assert bytes(spdk.controller.replace(**own)) == bytes(real)
    for nsid, name in enumerate(("g16", "g32", "g64", "512"), 1):
        real = IdentifyNamespace.decode(recorded(f"id-ns-{name}"))
        assert IdentifyNamespace.decode(spdk.identify(0, nsid)).replace(nguid=real.nguid) == real
        if name != "512":
            assert spdk.identify(5, nsid) == recorded(f"nvm-id-ns-{name}")


@pytest.mark.parametrize(
    ("ranges", "fields", "code"),
    [
        ([(0, 1), (2, 1), (4, 1)], {}, 0x183),
        ([(65536, 1)], {}, 0x006),
        ([(65535, 2)], {}, 0x006),
        ([(2**64 - 1, 2)], {}, 0x006),
        ([(1, 2)], {"nsid": 4, "sdlba": 524287}, 0x006),
        ([(1026, 2)], {"format": 1}, 0x00F),
        ([(1026, 2)], {"format": 3}, 0x00F),
        ([(1026, 2)], {"format": 2}, 0x002),
        ([(1026, 2)], {"nsid": 2}, 0),
        ([(1026, 2)], {"nsid": 3}, 0),
        ([(1033, 2)], {"prinfow": PRACT, "tags": 0x448}, 0),
        ([(1028, 2, {"tags": 0x405})], {"prinfor": REF}, 0),
        ([(1028, 2)], {"prinfow": REF | APP, "tags": 5000, "lbat": 1, "lbatm": 1}, 0),
        ([(72, 65536)], {"nsid": 4, "sdlba": 65620}, 0),
    ],
)
def test_spdk_answers_copies_as_recorded(spdk, ranges, fields, code):
    status = spdk.submit(ranges, **fields).status
    assert (status.code, status.dnr) == (code, False)


@pytest.mark.parametrize("nsid", [1, 2, 3])
def test_spdk_leaves_copies_that_fail_a_checked_read(spdk, nsid):
    assert spdk.copy((8, 1), nsid=nsid, prinfor=PRACT, prinfow=PRACT, tags=5000) == (0, 0)
    assert spdk.read(nsid, 5000, prinfo=REF, tags=5000) == 0x284


def test_spdk_makes_no_pi_for_a_write(spdk):
    assert spdk.status(Write(nsid=1, slba=9, prinfo=PRACT, tags=9), b"x" * 512) == 0x00F
    assert spdk.status(Write(nsid=5, slba=9, prinfo=PRACT, tags=9), b"x" * 576) == 0
    assert (spdk.read(5, 9, prinfo=GUARD), spdk.read(4, 524288)) == (0x282, 0x080)


def test_a_profile_can_give_a_shipped_one_another_identity():
    rig = Rig(open_subsystem(str(DATA / "profiles" / "spdk-unknown.yaml")))
    raw = rig.identify(1)
    assert (raw[:4].hex(), raw[73:76].hex()) == ("34123412", "563412")
    assert b"spdk" not in raw.lower()
    assert rig.subsystem.nqn == "nqn.2026-01.org.example:array"
    assert rig.copy((65536, 1))[0] == 0x006
    assert open_subsystem("").nqn is None


def test_only_an_image_that_lies_gets_a_new_format_version(tmp_path):
    old = str(shutil.copy(DATA / "release-1" / "image.img", tmp_path))
    create_image(plain := str(tmp_path / "plain.img"))
    create_image(lying := str(tmp_path / "lying.img"), load_profile("spdk"))
    old_lie = Profile(settings=SimBehavior(lies=["no-dnr"]))
    create_image(second := str(tmp_path / "second.img"), old_lie)
    for path, version in ((old, 1), (plain, 1), (second, 2), (lying, 3)):
        with open_subsystem(path) as subsystem:
            subsystem.transaction.sync()
            assert summarize(subsystem).to_json()["image_version"] == version
            with subsystem.transaction as shared:
                assert ("lies" in shared.get("settings")) == (version > 1)
    with open_subsystem(lying) as subsystem:
        assert Rig(subsystem).copy((65536, 1))[0] == 0x006


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lies: [stale-sorce]", "line 1: lies: .*stale-source"),
        ("base: qemu", "line 1: base: .*not a choice"),
        ("oui: 5", "Write 'ieee'"),
        ("vid: 0x10000", "line 1: vid"),
        ("nqn: lab", "an NQN has"),
        ("id_ns: {flbas: 3}", "Other keys decide"),
        ("id_ctrl: {psds: 3}", "Other keys decide"),
        ("{base: spdk, lies: []}", "ignores-lbafee"),
    ],
)
def test_mistakes_in_the_new_keys_are_named(tmp_path, text, message):
    (path := tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_profile(str(path))


def test_while_the_power_stays_on_no_host_can_see_that_fua_is_ignored():
    def seen(rig):
        rig.inject("power-loss", command="flush", lose_cache=True)  # so that there is a cache
        answers = [rig.copy((0, 2), fua=True), rig.copy((1 << 20, 1), fua=True)]
        rig.subsystem.local_controller().reset()
        logs = [rig.log(1), rig.log(2), rig.log(9, nsid=0, lsi=1)]  # errors, SMART, endurance
        return answers, logs, rig.data(1, 5000, 3), rig.controller

    assert seen(liar("copy-ignores-fua", PLAIN)) == seen(Rig.of(PLAIN))
