"""Known controllers are recognised under any name, and are not trusted with what they get wrong."""

import pytest

from nvmecopy.plan.quirks import Quirk, quirks_for
from nvmecopy.protocol.identify.controller import IdentifyController

QEMU, SPDK = Quirk.STALE_SOURCE, Quirk.IGNORES_PI


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"vid": 0x1B36}, {QEMU}),
        ({"ieee": 0x525400}, {QEMU}),
        ({"vid": 0x8086, "ieee": 0x0002B3, "subnqn": "nqn.2019-08.org.qemu:lab"}, {QEMU}),
        ({"subnqn": "nqn.2016-06.io.spdk:cnode1"}, {SPDK}),
        ({"vid": 0x8086, "ieee": 0x5CD2E4, "ioccsz": 260}, {SPDK}),
        ({"vid": 0x8086, "ieee": 0x5CD2E4}, set()),  # an Intel drive on PCIe
        ({}, set()),
    ],
)
def test_a_renamed_controller_is_known_by_its_ids_or_nqn(fields, expected):
    assert {QEMU, SPDK} & set(quirks_for(IdentifyController(mn="Example", **fields))) == expected


@pytest.mark.parametrize("nsid", [1, 2, 3])
@pytest.mark.parametrize(
    ("flags", "words"), [("", "keep the old PI"), ("--pi pass", "check no PI")]
)
def test_spdk_is_not_asked_for_pi_that_it_would_ignore(nvmecopy, nsid, flags, words):
    result = nvmecopy(f"copy sim:spdk -n {nsid} --range 0+8 -d 100 {flags}")
    assert result.code == 2
    assert words in " ".join(result.err.split())


@pytest.mark.parametrize("nsid", [1, 2, 3])
def test_auto_takes_pi_through_the_host_on_spdk(nvmecopy, nsid):
    result = nvmecopy(f"copy sim:spdk -n {nsid} --range 0+8 -d 100 --via auto --verify")
    assert result.code == 0, result.err
    assert "through the host" in result.out


@pytest.mark.parametrize("nsid", [2, 3])
def test_spdk_copies_wide_guards_as_they_are_in_format_0h(nvmecopy, nsid):
    result = nvmecopy(f"copy sim:spdk -n {nsid} --range 0+8 -d 100 --prinfor 0 --verify")
    assert result.code == 0, result.err
    assert "1 command of format 0h" in result.out


def test_spdk_is_known_to_ignore_fua(nvmecopy):
    assert "ignores FUA" in nvmecopy("copy sim:spdk -n 4 --range 0+8 -d 100 -f").err
