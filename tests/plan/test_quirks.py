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


@pytest.mark.parametrize(
    "fields", [{"mn": "Ceph bdev Controller"}, {"subnqn": "nqn.2001-07.com.ceph:1720603703820"}]
)
def test_ceph_is_known_by_its_model_or_nqn_and_has_each_of_spdks_faults_once(fields):
    quirks = quirks_for(IdentifyController(vid=0x8086, ieee=0x5CD2E4, ioccsz=260, **fields))
    assert (quirks.count(SPDK), Quirk.FIRST_RANGE_ONLY in quirks) == (1, True)


RANGES = "--range 0+8 --range 100+8 --range 200+8 -d 5000 --verify -o json"


@pytest.mark.parametrize(("flags", "commands"), [("-n 1", 3), ("-n 1 --format 2", 1)])
def test_ceph_gets_one_range_a_command_in_format_0h_only(nvmecopy, flags, commands):
    result = nvmecopy(f"copy sim:ceph {flags} {RANGES}").json
    assert (result["verified"], result["command_count"]) == (True, commands)


def test_cephs_hidden_format_is_used_only_on_request_with_a_warning_and_a_check(nvmecopy):
    copy = "copy sim:ceph -n 2 --range 1:0+8 --range 1:100+8 -d 5000"
    refused = nvmecopy(copy)
    assert (refused.code, "--format 2 tries" in " ".join(refused.err.split())) == (2, True)
    assert "Read and Write commands" in nvmecopy(f"{copy} --via auto").out
    done = nvmecopy(f"{copy} --format 2 -o json")
    assert (done.code, done.json["spot_check"], done.json["command_count"]) == (0, "passed", 1)
    assert "does not advertise format 2h" in " ".join(nvmecopy(f"{copy} --format 2").err.split())
    assert nvmecopy(f"{copy} --format 2 --no-spot-check").code == 2
    assert nvmecopy(f"{copy} --format 2 --no-spot-check --verify").code == 0


def test_no_other_controller_is_sent_a_format_that_it_lacks(nvmecopy):
    result = nvmecopy("copy sim:spdk -n 1 --range 0+8 -d 5000 --format 2 --prinfor 0 --prinfow 0")
    assert (result.code, "has only 0h" in " ".join(result.err.split())) == (2, True)
