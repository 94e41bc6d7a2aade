import pytest

from nvmecopy.errors import InputError, TransportError
from nvmecopy.sim.subsystem import load_profile, open_subsystem, shipped_profiles
from tests.helpers import ROOT
from tests.sim.helpers import Rig

EXAMPLES = sorted((ROOT / "examples" / "profiles").glob("*.yaml"))


@pytest.fixture
def simulate(tmp_path):
    def make(text):
        path = tmp_path / "p.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return Rig(open_subsystem(str(path)))

    return make


def test_what_a_profile_leaves_out_is_as_in_the_default(simulate):
    rig, default = simulate("mcl: 7"), Rig.of()
    assert rig.identify(1) == default.identify(1)
    for nsid in default.nsids:
        assert rig.namespace(nsid).identify == default.namespace(nsid).identify.replace(mcl=7)


def test_namespaces_are_numbered_on_and_override_the_limits(simulate):
    rig = simulate("mssrl: 9\nnamespaces: [{}, {nsid: 500, mssrl: 3}, {size: 10}]")
    assert (rig.nsids, rig.controller.nn) == ([1, 500, 501], 501)
    assert [rig.namespace(nsid).identify.mssrl for nsid in rig.nsids] == [9, 3, 9]
    assert rig.written(501, 0, 10) == "#" * 10


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_profile_reads_the_same_however_it_was_saved(simulate, encoding):
    rig = simulate("MSSRL: 10h\r\nWithout: [Write_Zeroes]\r\n".encode(encoding))
    assert (rig.namespace(1).identify.mssrl, rig.controller.oncs & 8) == (16, 0)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("msrl: 4", "Did you mean 'ms"),
        ("ranges: []", "looks like a range file"),
        ("msrc: 256", "The most is 255"),
        ("mcl: 010", "leading zero"),
        ("formats: [4]", "Use 0 to 3"),
        ("formats: 0", "takes a list"),
        ("serial: " + "x" * 21, "1 to 20 printable"),
        ("nvmcsa: false", "require NVMCSA"),
        ("dlfeat: 3", "reserved"),
        ("without: [cpy]", "Did you mean 'copy'"),
        ("fast_copy: [{source: 1}]", "destination is missing"),
        ("fast_copy: [{source: 1, destination: 8}]", "no namespace 8"),
        ("elbas: false\nlba_formats: [{metadata: 8, sts: 1}]", "require ELBAS"),
        ("mdts: 1\nnamespaces: [{block: 16384}]", "too little for one block"),
        ("lba_formats: [" + "{}," * 64 + "]", "68 LBA formats"),
        ("namespaces: [{nsid: 1}, {nsid: 1}]", "NSID 1 is not free"),
        ("namespaces: [{size: 0}]", "out of range"),
        ("namespaces: [{blocks: 8}]", "Write 'size'"),
        ("namespaces: [{block: 520}]", "not a power of two"),
        ("namespaces: [{pi_type: 1}]", "Write 'metadata: 8'"),
        ("namespaces: [{pi_type: 1, metadata: 8, guard: 64}]", "Write 'metadata: 16'"),
        ("namespaces: [{pi_type: 1, metadata: 16, guard: 32, sts: 8}]", "Use 16 to 64"),
        ("namespaces: [{pi_type: 1, metadata: 8, sts: 4, lbstm: 0x1f}]", "The most is 15"),
        ("namespaces: [{metadata: 16, guard: 64}]", "needs protection"),
        ("namespaces: [{pi_type: 1, metadata: 16, guard: 64}]", "4 KiB or more"),
        ("lba_formats: [{block: 2048, metadata: 16, guard: 32}]", "4 KiB or more"),
        ("namespaces: [{extended: true}]", "no metadata"),
        ("namespaces: [{size: 100, zones: {size: 16}}]", "whole number of zones"),
        ("namespaces: [{zones: {capacity: 1025}}]", "Use 1 to 1024"),
        ("namespaces: [{zones: {}, pattern: 1}]", "Only 0"),
        ("namespaces: [{size: 8, read_only: [{slba: 4, count: 5}]}]", "Use 1 to 4"),
        ("namespaces: [{command_set: key-value, size: 8}]", "has no blocks"),
        ("faults: [{lba: 1}]", "kind is missing"),
        ("faults: [{kind: status}]", "needs status"),
        ("faults: [{kind: delay, ms: 1, lba: 1}]", "does not take lba"),
        ("faults: [{kind: bad-guard, lba: 1}]", "has no guard"),
        ("namespaces: " + "[" * 50, "nest more than"),
        ("namespaces: [" + "{}," * 1025 + "]", "1024 is the most"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_profile_is_refused_with_file_line_and_mend(simulate, line, words):
    with pytest.raises(InputError, match=rf"p\.yaml, line 2: .*{words}"):
        simulate(f"model: x\n{line}\n")


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "empty"), ("mcl: 1\n---\nmcl: 2", "one YAML document"), ("#" * (2 << 20), "1 MiB")],
    ids=["empty", "two", "huge"],
)
def test_a_file_that_is_no_profile_is_refused(simulate, text, words):
    with pytest.raises(InputError, match=words):
        simulate(text)


def test_an_alias_bomb_is_refused_without_being_expanded(simulate):
    levels = "".join(f"  - &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(30))
    with pytest.raises(InputError, match="takes keys and values"):
        simulate(f"namespaces:\n  - &a0 [1]\n{levels}")


def test_the_tp4065_profile_has_nothing_of_the_later_proposals():
    rig = Rig(open_subsystem("tp4065"))
    controller = rig.controller
    assert (controller.ocfs, controller.oncs >> 8, controller.ctratt >> 15) == (1, 1, 0)
    assert [rig.copy((0, 1), (5, 1), format=format)[0] for format in range(3)] == [0, 2, 2]


def test_the_one_range_profile_takes_one_long_range():
    rig = Rig(open_subsystem("one-range"))
    assert [rig.copy((0, 2000)), rig.copy((0, 1), (5, 1))] == [(0, 0), (0x183, 0)]


@pytest.mark.parametrize("name", [*shipped_profiles(), *map(str, EXAMPLES)])
def test_the_shipped_and_example_profiles_can_copy(name):
    assert Rig(open_subsystem(name)).copy((0, 1)) == (0, 0)


def test_a_name_that_is_nothing_lists_the_shipped_profiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TransportError, match=r"no such image.*ceph, one-range, spdk, tp4065"):
        open_subsystem("lab.img")
    with pytest.raises(InputError, match="Did you mean 'tp4065'"):
        load_profile("tp4056")
    assert list(tmp_path.iterdir()) == []
