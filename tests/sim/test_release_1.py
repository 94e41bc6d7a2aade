"""What the first release wrote and read. These fixtures never change."""

import shutil

import pytest

from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.subsystem import open_subsystem
from nvmecopy.sim.summary import summarize
from tests.helpers import ROOT
from tests.sim.helpers import GUARD, Rig, number

RELEASE = ROOT / "tests" / "data" / "release-1"


@pytest.fixture
def image(tmp_path):
    with open_subsystem(str(shutil.copy(RELEASE / "image.img", tmp_path))) as subsystem:
        yield Rig(subsystem)


@pytest.fixture
def profile():
    return Rig(open_subsystem(str(RELEASE / "profile.yaml")))


@pytest.mark.parametrize("origin", ["image", "profile"])
def test_every_key_of_the_profile_has_its_effect(origin, request):
    rig = request.getfixturevalue(origin)
    controller = rig.controller
    assert [text.strip() for text in (controller.mn, controller.sn, controller.fr)] == [
        "Release 1",
        "R1",
        "1.2.3",
    ]
    assert (controller.ver, controller.mdts, controller.ocfs) == (0x2_0000, 5, 0b111)
    assert (controller.oncs, controller.awun, controller.awupf) == (0x3BD, 3, 1)
    assert rig.nsids == [1, 2, 3, 4, 9]
    first = rig.identify(0, 1)
    assert (number(first, 0, 8), first[24], first[25], first[33]) == (1 << 48, 0x56, 2, 0x0A)
    assert [number(first, at, 2) for at in (34, 36, 40, 42, 44, 46)] == [15, 7, 31, 2, 63, 64]
    assert [number(first, at, 2) for at in range(64, 82, 2)] == [1, 2, 3, 4, 5, 8, 32, 0, 5]
    assert rig.namespace(2).format == BlockFormat(4096, 24, 2, 64, 18, True, True, 0xFF)
    assert rig.namespace(2).identify.mssrl == 4
    assert rig.identify(5, 3, csi=2)[2:12].hex() == "01000200000001000000"
    assert next(rig.zones(rig.namespace(3), 0, 1)).zcap == 12
    assert (rig.namespace(4).write_protected, rig.read(4, 0)) == (True, 0x083)
    assert not rig.namespace(9).has_blocks
    assert (rig.read(1, 11), rig.read(2, 9, prinfo=GUARD), rig.deallocate(1, (4, 1))) == (
        0x281,
        0x282,
        0x182,
    )
    assert rig.data(1, 13)[:32] + rig.data(1, 99)[:1] == b"ns0001 lba 00000000000000000013\n\xff"
    with rig.subsystem.transaction as drive:
        assert drive.settings == ("little", [[2, 1]], False, 2, ())
    sent = origin == "image"  # one Copy
    assert rig.subsystem.faults() == [
        Fault(
            "status", nth=5 - sent, times=None, status=0x281, dnr=True, range=1, out_of_order=True
        ),
        Fault("delay", command="sanitize", ms=5),
        Fault("corrupt", nth=90 - sent, block=1, bit=2),
        Fault("power-loss", nth=99 - sent, block=4, lose_cache=True),
    ]


def test_the_image_holds_what_was_done_to_it(image):
    summary = summarize(image.subsystem, check=True)
    assert [each.written for each in summary.namespaces] == [7, 3, 1, 0, 0]
    assert [number(image.log(0x02), at, 16) for at in (64, 80, 176)] == [1, 3, 1]
    assert number(image.log(0x01), 16, 8) == 10
    assert image.behavior().cdfe == 4
    last = image.data(1, (1 << 48) - 3, 3)
    assert [int(last[at + 11 : at + 31]) for at in (0, 512, 1024)] == [0, 1, 7]
    assert image.data(2, 50, 2) == b"release1" * 1024
    assert image.blocks(2, 51).metadata[8:] == bytes.fromhex("1234 0001 4000004e") + b"m" * 8
    assert image.read(2, 50, 2, prinfo=GUARD) == 0
    assert (image.data(3, 16), next(image.zones(image.namespace(3), 16, 1)).wp) == (
        b"zone" * 1024,
        17,
    )
    assert image.written(1, 13, 6) == "#....#"
    assert (image.deallocate(2, (0, 1)), image.read(2, 0)) == (0, 0x287)
