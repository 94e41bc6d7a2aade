import json

import pytest

from nvmecopy.errors import InputError
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace, ZonedNamespace
from nvmecopy.protocol.protection.block_format import BlockFormat
from tests.helpers import capture


def qemu_namespace(nsid):
    zoned = ZonedNamespace.decode(capture("zns-id-ns-7.bin")) if nsid == 7 else None
    return Namespace.from_identify(
        nsid,
        IdentifyNamespace.decode(capture(f"id-ns-{nsid}.bin")),
        NvmNamespace.decode(capture(f"nvm-id-ns-{nsid}.bin")),
        zoned,
    )


def patched(size, **changes):
    raw = bytearray(size)
    for offset, value in changes.items():
        start = int(offset.removeprefix("at"))
        raw[start : start + len(value)] = value
    return bytes(raw)


def test_controller_decodes_to_nvme_clis_json():
    ours = IdentifyController.decode(capture("id-ctrl.bin")).to_json()
    newer = dict.fromkeys(("cdpa", "mup", "ipmsr", "msmt", "dctype", "ccrl"), 0)
    assert ours == json.loads(capture("id-ctrl.json")) | newer


def test_the_newer_controller_fields_lie_where_libnvme_has_them():
    raw = bytearray(4096)
    raw[388:396], raw[1806:1808] = bytes([1, 0, 2, 0, 3, 0, 4, 1]), bytes([5, 6])
    ours = IdentifyController.decode(raw)
    fields = ours.cdpa, ours.mup, ours.ipmsr, ours.msmt, ours.dctype, ours.ccrl
    assert fields == (1, 2, 3, 0x104, 5, 6)


@pytest.mark.parametrize("nsid", [1, 3, 4, 7])
def test_namespaces_decode_to_nvme_clis_json(nsid):
    ours = IdentifyNamespace.decode(capture(f"id-ns-{nsid}.bin")).to_json()
    assert ours == json.loads(capture(f"id-ns-{nsid}.json"))
    ours = NvmNamespace.decode(capture(f"nvm-id-ns-{nsid}.bin")).to_json()
    ours["elbafs"] = ours["elbafs"][:8]
    assert ours == json.loads(capture(f"nvm-id-ns-{nsid}.json"))


def test_qemus_formats_are_understood():
    assert [str(qemu_namespace(nsid).format) for nsid in (1, 3, 4, 7)] == [
        "512, no PI",
        "512+8, Type 1, 16b guard",
        "4096+16, Type 1, 64b guard",
        "4096, no PI",
    ]
    assert qemu_namespace(7).zone_size == 1024


def test_the_last_of_64_formats_is_found_through_flbas_bits_6_and_5():
    identify = patched(4096, at0=b"\x10", at25=b"\x3f\x7f", at29=b"\x0a", at380=b"\x40\0\x0c\0")
    # PIF 3 defers to QPIF, which is 1 here; STS is 24.
    nvm = patched(4096, at0=b"\xf0", at264=(1 << 9 | 3 << 7 | 24).to_bytes(4, "little"))
    zoned = patched(4096, at3824=b"\0\x08")
    namespace = Namespace.from_identify(
        1,
        IdentifyNamespace.decode(identify),
        NvmNamespace.decode(nvm),
        ZonedNamespace.decode(zoned),
    )
    assert namespace.zone_size == 2048
    assert namespace.format == BlockFormat(
        4096, 64, 2, 32, 24, pi_first=True, extended=True, lbstm=0xF0, qualified=True
    )


def test_flbas_bits_6_and_5_are_ignored_with_16_formats_or_fewer():
    assert IdentifyNamespace(nlbaf=15, flbas=0x62).format_index == 2


@pytest.mark.parametrize(
    ("lbaf", "dps", "cause"),
    [(b"\0\0\0\0", 0, "LBADS of 0"), (b"\0\0\x09\0", 1, "8 bytes"), (b"\x08\0\x09\0", 5, "Type 5")],
)
def test_an_impossible_format_is_refused(lbaf, dps, cause):
    identify = IdentifyNamespace.decode(patched(4096, at29=bytes([dps]), at128=lbaf))
    with pytest.raises(InputError, match=cause):
        Namespace.from_identify(1, identify)


def test_host_behavior_keeps_bytes_that_it_does_not_know():
    before = HostBehavior.decode(patched(512, at0=b"\x01\0\x01", at6=b"\x01"))
    assert bytes(before.replace(cdfe=0x0C))[:8] == bytes.fromhex("010001000c000100")
