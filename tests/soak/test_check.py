"""Judging a drive after a power cut: what must be there, what may be either, and whose journal."""

import lzma
import shutil

import pytest

from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.features import DULBE
from nvmecopy.protocol.status import Status
from nvmecopy.soak.atomic_units import atomic_units
from nvmecopy.soak.check import Check
from nvmecopy.soak.journal import read_journal
from nvmecopy.soak.operation import Operation, OperationKind
from nvmecopy.soak.run import SoakPhase
from nvmecopy.soak.space import Space, choose_areas
from nvmecopy.transport.base import Response
from tests.helpers import ROOT
from tests.soak.helpers import HONEST, PLAIN, check, cut, image, profile, soak, whole


def lose_the_host(journal, kept=0):
    """Drop all but `kept` bytes of what was written to the journal since it was last synced."""
    raw = journal.read_bytes()
    journal.write_bytes(raw[: raw.index(b"\n", raw.rindex(b'["round"')) + 1 + kept])


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_drive_passes_after_a_cut_even_if_the_host_went_down(nvmecopy, tmp_path, name):
    namespaces, keys = HONEST[name]
    drive = image(nvmecopy, tmp_path, *namespaces, **keys)
    journal = tmp_path / "journal"
    cut(nvmecopy, drive, journal, 750, seed=len(name), depth=4)
    shutil.copy(journal, tmp_path / "crashed")
    judged = check(drive, journal)
    assert judged.story is None
    assert judged.fua_blocks and judged.atomic_units
    lose_the_host(tmp_path / "crashed", kept=30)
    assert check(drive, tmp_path / "crashed").story is None


@pytest.mark.parametrize("nth", [1, 9, 30])
def test_a_cut_during_the_first_fill_is_no_accusation(nvmecopy, tmp_path, nth):
    namespaces, _ = HONEST["plain, PI and zones"]
    faults = [{"kind": "unreadable", "nsid": 1, "lba": 2000}]
    drive = image(nvmecopy, tmp_path, *namespaces, awupf=255, faults=faults)
    run = cut(nvmecopy, drive, tmp_path / "journal", nth, command="write", block=5, depth=1)
    assert run.phase is SoakPhase.FILLING
    assert check(drive, tmp_path / "journal").story is None


def test_an_ignored_fua_is_caught_even_if_the_host_went_down(nvmecopy, tmp_path):
    drive = image(nvmecopy, tmp_path, lies=["copy-ignores-fua"])
    cut(nvmecopy, drive, tmp_path / "journal", 700, depth=1)
    lose_the_host(tmp_path / "journal")
    story = check(drive, tmp_path / "journal").story
    assert story.problem == "lost-write"
    assert story.summary.endswith("which had FUA.")
    assert any(each.command.startswith("Copy with FUA") for each in story.commands)


def test_an_ignored_flush_is_caught(nvmecopy, tmp_path):
    drive = image(nvmecopy, tmp_path, PLAIN)
    assert nvmecopy(f"sim fault {drive[4:]} power-loss --lose-cache --nth 20").code == 0
    with Device.open(drive) as device:
        execute = device.transport.execute
        is_flush = lambda request: not request.admin and request.sqe[0] == 0  # noqa: E731
        device.transport.execute = lambda r: Response(Status()) if is_flush(r) else execute(r)
        soak(device, depth=1, journal=str(tmp_path / "journal"))
    story = check(drive, tmp_path / "journal").story
    assert story.summary.endswith("It was flushed at the last checkpoint.")


def test_a_torn_atomic_unit_is_caught_only_where_one_was_promised(nvmecopy, tmp_path):
    for awupf, problem in ((0, None), (7, "torn-write")):
        drive = image(nvmecopy, tmp_path, lies=["ignores-atomicity"], awupf=awupf)
        cut(nvmecopy, drive, tmp_path / f"journal{awupf}", 300, depth=1)
        story = check(drive, tmp_path / f"journal{awupf}").story
        assert (story and story.problem) == problem


def test_a_block_that_cannot_be_read_after_the_cut_is_wrong(nvmecopy, tmp_path):
    drive = image(nvmecopy, tmp_path, PLAIN)
    cut(nvmecopy, drive, tmp_path / "journal", 60)
    nvmecopy(f"sim fault {drive[4:]} unreadable --lba 77 --count 2")
    judged = check(drive, tmp_path / "journal")
    assert (judged.wrong_blocks, judged.story.lba) == (2, 77)
    assert "Unrecovered Read Error" in judged.story.holds


@pytest.mark.parametrize("status", ["0x082", "0x083", "0x008", "0x371"])
def test_a_drive_that_is_not_back_yet_is_not_accused(nvmecopy, tmp_path, status):
    drive = image(nvmecopy, tmp_path, PLAIN)
    cut(nvmecopy, drive, tmp_path / "journal", 60)
    fault = f"status --status {status} --command read --times 100"
    assert nvmecopy(f"sim fault {drive[4:]} {fault}").code == 0
    result = nvmecopy(f"soak {drive} --check --journal {tmp_path}/journal")
    assert (result.code, "cannot be judged" in " ".join(result.err.split())) == (3, True), result
    assert not read_journal(str(tmp_path / "journal")).closed


def test_deallocated_blocks_are_not_lost_where_dulbe_stays_on(nvmecopy, tmp_path):
    drive = image(nvmecopy, tmp_path, PLAIN)
    cut(nvmecopy, drive, tmp_path / "journal", 200, depth=1)
    with Device.open(drive) as device:
        device.require(SetFeatures(fid=Feature.ERROR_RECOVERY, nsid=1, cdw11=DULBE))
        execute = device.transport.execute

        def without_get_features(request):
            refused = request.admin and request.sqe[0] == GetFeatures().opcode
            return Response(Status(0x002)) if refused else execute(request)

        device.transport.execute = without_get_features
        with pytest.raises(TransportError, match="DULBE cannot be read or set"):
            Check(device, str(tmp_path / "journal"), lambda _: None).run(1, lambda: None)


@pytest.mark.parametrize(
    ("keys", "lengths", "units"),
    [
        ({"awupf": 7}, [3, 5], [(100, 108)]),
        ({"awupf": 7}, [4, 5], []),
        # Without NVMCSA the Copy may be one write, which is too long here, or one for each range.
        ({"awupf": 7, "nvmcsa": False, "formats": [0]}, [3, 5], [(100, 103), (103, 108)]),
        ({"awupf": 7, "nvmcsa": False, "formats": [0]}, [4, 5], []),
        ({"nawupf": 7, "nabspf": 7}, [6], []),  # it crosses the boundary at 104
        ({"nawupf": 7, "nabspf": 7, "mam": True}, [4, 9], [(100, 104), (104, 112)]),
    ],
)
def test_only_what_the_proposals_make_atomic_is_held_to_it(tmp_path, keys, lengths, units):
    namespace = PLAIN | {"mam": keys.pop("mam", False)}
    with Device.open(f"sim:{profile(tmp_path, namespace, **keys)}") as device:
        space = Space(choose_areas(device, whole(device)).areas.values())
        sources = tuple(range(500, 500 + length) for length in lengths)
        copy = Operation(OperationKind.COPY, 1, range(100, 100 + sum(lengths)), sources)
        found = atomic_units(device.controller, space, copy)
        assert [(unit.start, unit.stop) for unit in found] == units


def test_the_journal_starts_afresh_at_each_checkpoint(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.setattr("nvmecopy.soak.run.CHECKPOINT_WEIGHT", 40_000)
    drive = image(nvmecopy, tmp_path, PLAIN)
    cut(nvmecopy, drive, tmp_path / "journal", 2000, depth=2)
    recorded = read_journal(str(tmp_path / "journal"))
    assert 0 < len(recorded.changes) < 450
    assert recorded.changes[0].number > 1000
    assert check(drive, tmp_path / "journal").story is None


def test_a_journal_that_knows_too_little_is_refused_and_accuses_nobody(nvmecopy, tmp_path):
    drive = image(nvmecopy, tmp_path, PLAIN)
    journal = tmp_path / "journal"
    cut(nvmecopy, drive, journal, 700, depth=1)
    raw = journal.read_bytes()
    first_round = raw.index(b'["round"')
    spoiled = {
        "Check with the latest journal": raw[: raw.index(b"\n", first_round) + 1],
        "damaged": raw[: first_round + 20] + b"#" + raw[first_round + 21 :],
        "is damaged": raw[:3000] + bytes([raw[3000] ^ 1]) + raw[3001:],
        "journal is damaged": raw[:5000],
        "not the journal of a soak": b"{}",
    }
    for words, content in spoiled.items():
        (tmp_path / "spoiled").write_bytes(content)
        with pytest.raises(InputError, match=words):
            check(drive, tmp_path / "spoiled")
    with Device.open(drive) as device:
        soak(device, depth=1)
    with pytest.raises(InputError, match="Check with the latest journal"):
        check(drive, journal)
    with pytest.raises(InputError, match="another drive"):
        check(image(nvmecopy, tmp_path, PLAIN), journal)


def test_a_journal_of_version_1_still_judges_its_drive(tmp_path):
    """These files pin the journal's format and the content of the blocks. Never make them again."""
    for name in ("cut.img", "cut.journal"):
        packed = (ROOT / "tests" / "data" / "soak" / f"{name}.xz").read_bytes()
        (tmp_path / name).write_bytes(lzma.decompress(packed))
    judged = check(f"sim:{tmp_path / 'cut.img'}", tmp_path / "cut.journal")
    assert (judged.story, judged.blocks_checked) == (None, 256)
    assert judged.fua_blocks
