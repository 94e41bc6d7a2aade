"""ANA states: what Identify and the log say, and what I/O gets."""

import shutil
import time

import pytest

from nvmecopy.errors import InputError
from nvmecopy.protocol.ana import decode_ana_log
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.commands.io import Flush, Read
from nvmecopy.sim.subsystem import load_profile, open_subsystem
from nvmecopy.sim.summary import summarize
from tests.helpers import ROOT
from tests.sim.helpers import PLAIN, Rig, number


def through(subsystem, port):
    return Rig(subsystem, subsystem.connect(bytes(16), nqn="nqn.2024-01.test:x", port=port))


def states(rig):
    return [group.state for group in decode_ana_log(rig.log(0x0C, 4096))]


def test_without_ana_there_is_no_log():
    rig = Rig.of(PLAIN)
    assert (rig.identify(1)[76] & 8, number(rig.identify(0, 1), 92, 4)) == (0, 0)
    assert rig.status(GetLogPage(lid=0x0C, numd=3), read=16) == 0x109


def test_a_profile_sets_states_by_namespace_and_port(tmp_path):
    (path := tmp_path / "p.yaml").write_text(
        "namespaces: [{}, {nsid: 5}]\nanatt: 7\n"
        "ana: [{state: Non Optimized, port: 2}, {state: inaccessible, nsid: 5, port: 2}]"
    )
    subsystem = open_subsystem(str(path))
    first, second = through(subsystem, 1), through(subsystem, 2)
    raw = second.identify(1)
    assert (raw[76] & 8, raw[342:352].hex(), number(raw, 540, 4)) == (
        8,
        "075f0001000000010000",
        256,
    )
    assert (number(second.identify(0, 5), 92, 4), number(second.identify(8, 5), 4, 4)) == (5, 5)
    assert [number(rig.identify(0, 5), 16, 8) for rig in (first, second)] == [1 << 20, 0]
    assert second.log(0x0C, 88) == bytes.fromhex(
        f"0400000000000000 0200 {'00' * 6}"
        f"01000000 01000000 {'00' * 8} 02 {'00' * 15} 01000000"
        f"05000000 01000000 {'00' * 8} 03 {'00' * 15} 05000000"
    )
    assert decode_ana_log(second.log(0x0C, 80, lsp=1)) == [(1, 2, ()), (5, 3, ())]
    assert decode_ana_log(second.log(0x0C, 84)) == [(1, 2, (1,))]
    assert (states(first), first.read(5, 0), second.read(1, 0), second.read(5, 0)) == (
        [1, 1],
        0,
        0,
        0x302,
    )


@pytest.mark.parametrize(
    ("state", "code"), [("persistent-loss", 0x301), ("inaccessible", 0x302), ("change", 0x303)]
)
def test_io_gets_the_path_status_without_dnr(state, code):
    rig = Rig.of(PLAIN, PLAIN)
    rig.subsystem.set_ana(state, 2)
    status = rig.send(Read(nsid=2), read=512).status
    assert (status.code, status.dnr, rig.status(Flush(nsid=2))) == (code, False, code)
    assert rig.copy((0, 1), nsid=2) == (code, 0)
    assert rig.copy((0, 1, {"snsid": 1}), (0, 1, {"snsid": 2}), format=2) == (code, 1)
    rig.subsystem.set_ana("optimized")
    assert (rig.written(2, 5000, 1), rig.written(1, 5000, 2)) == (".", "#.")


def test_a_transition_ends_by_itself_and_counts_as_a_change(monkeypatch):
    rig, now = Rig.of(PLAIN), time.time()
    rig.subsystem.set_ana("non-optimized", transition_ms=600_000)
    assert (states(rig), rig.read(1, 0), rig.log(0x0C)[0]) == ([0xF], 0x303, 1)
    monkeypatch.setattr(time, "time", lambda: now + 1200)
    assert (states(rig), rig.read(1, 0), rig.log(0x0C)[0]) == ([2], 0, 2)


def test_an_open_image_of_version_1_is_migrated_whole_when_it_gains_ana(tmp_path):
    path = str(shutil.copy(ROOT / "tests" / "data" / "release-1" / "image.img", tmp_path))
    with open_subsystem(path) as served, open_subsystem(path) as other:
        rig, before = Rig(served), summarize(served).to_json()
        with pytest.raises(InputError, match="no namespace 8"):
            other.set_ana("inaccessible", 8)
        assert summarize(other).version == 1
        other.set_ana("inaccessible", 1)
        assert rig.read(1, 13) == 0x302
        served.transaction.sync()
        after = summarize(other, check=True).to_json()
    assert after | {"ana": []} == before | {"image_version": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ana: [{nsid: 1}]", "state is missing"),
        ("ana: [{state: down}]", "not a choice"),
        ("ana: [{state: change, nsid: 9}]", "no namespace 9"),
        ("anatt: 0", "1 to 255"),
    ],
)
def test_mistakes_in_a_profile_are_named(tmp_path, text, message):
    (path := tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=f"line 1.*{message}"):
        load_profile(str(path))
