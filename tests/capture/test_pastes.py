"""What people paste into bug reports: each kind reads rightly, and nothing else makes a record."""

import pytest

from nvmecopy.capture.reader import decode, read_structure
from nvmecopy.errors import InputError
from tests.capture.helpers import (
    CQE,
    FOREIGN,
    PASTES,
    RANGES,
    SQE,
    extents,
    one,
    paste,
    pick,
    records,
    rows,
    rules,
)
from tests.helpers import CAPTURES, capture

READ = {"command.name": "Read"}
COPY = {"command.name": "Copy"}
CONNECT = {"command.name": "Connect", "command.opcode": 0x7F, "command.fctype": 1}
REFUSED = {"completion.status": 0x182, "completion.name": "Connect Invalid Parameters"}
ID_CTRL = {
    "data_type": "id-ctrl",
    "data.oncs": 351,
    "data.ocfs": 3,
    "data.mn": "Example SSD".ljust(40),
}
LBAFS = {"data.lbafs": [{"ms": 0, "ds": 9, "rp": 0}, {"ms": 8, "ds": 12, "rp": 0}]}


def status(code, **others):
    return {"completion.status": code} | {f"completion.{k}": v for k, v in others.items()}


def command(**fields):
    return {f"command.{name}": value for name, value in fields.items()}


def data(**fields):
    return {f"data.{name}": value for name, value in fields.items()}


EXPECTED = {
    "dmesg-block-layer": [READ | {"source.device": "nvme0n1", "completion": None}],
    "dmesg-connect": [CONNECT | REFUSED | {"completion.dnr": True, "command.qid": 0}],
    "dmesg-early-dump": [COPY | command(nsid=1, sdlba=10001, nr=2)],
    "dmesg-no-device": [command(name="Write", slba=64, count=8) | status(0x280, dnr=True)],
    "dmesg-ref-tag": [{"command": None, "completion": None, "source.device": "nvme0n1"}],
    "dmesg-timeout": [COPY | command(cid=0x5021) | {"source.qid": 2, "completion": None}],
    "dmesg-wrapped-cdw": [COPY | command(sdlba=10001, nr=3, cdw12=3) | status(0x183)],
    "error-log-grep": [status(0x002, more=True) | {"notes": []}],
    "esxi": [COPY | command(nsid=3, cid=41) | status(0x183) | {"source.qid": 2}],
    "fio-status": [status(0x282, dnr=None)],
    "freebsd-crd": [READ | command(slba=5550000, count=64) | status(0x281, dnr=False, cid=120)],
    "id-ctrl-text": [ID_CTRL | data(vid=0x1234, mdts=7, oacs=None)],
    "id-ctrl-text-vs": [ID_CTRL],
    "id-ns-json-verbose": [LBAFS],
    "id-ns-text": [LBAFS | data(nsze=1048576, flbas=1, dps=1, mssrl=128, mcl=512, msrc=63)],
    "identify-json-commas": [ID_CTRL | data(tnvmcap=1920383410176)],
    "identify-json-decimal-comma": [ID_CTRL | data(tnvmcap=0)],
    "identify-json-two": [ID_CTRL, {"data_type": "id-ns", "data.mssrl": 128}],
    "passthru-io-as-admin": [READ | command(admin=False, slba=20) | {"notes": []}],
    "smartctl-json": [status(0x002, more=True, sqid=0, cid=60)],
    "smartctl-status": [status(0x013)],
    "spdk-abort-cid": [
        command(name="Write", slba=4096, count=8) | status(0x008),
        READ | command(slba=9000, count=16) | status(0x008),
    ],
    "spdk-decimal-admin": [command(nsid=12) | {"notes": []}, command(opcode=24, name="Keep Alive")],
    "spdk-decimal-nsid-all": [command(name="Get Log Page", nsid=0xFFFFFFFF) | status(0x109)],
    "spdk-fabric-connect": [CONNECT | REFUSED],
    "spdk-features": [command(name="Set Features", fid=0x16, cid=14) | status(0x002)],
    "spdk-sct-sc": [status(0x284, alternatives=[])],
    "status-unprefixed": [status(0x002, dnr=True)],
    "status-wrapped": [status(0x183, dnr=True)],
    "xnvme-ctx": [status(0x183, dw0=2)],
    "dmesg-admin-decimal": [command(name="Set Features", fid=7) | status(0x002, dnr=True)],
    "dump-short-offsets": [COPY | command(cid=9, nsid=1, sdlba=20000, nr=3)],
    "error-log-bytes": [
        status(0x281, sqid=4, cid=0x33) | {"command": None},
        status(0x002, sqid=0, cid=0x1C) | {"command": None},
    ],
    "fio-device-specific": [command(name="Write") | status(0x1BC) | {"source.device": "ng0n7"}],
    "fio-negative": [command(name="Write", slba=None) | status(0x280, dnr=True)],
    "identify-log-prefix": [data(vid=0x1234, mdts=6, oncs=351, ocfs=3)],
    "inline-code": [status(0x080, dnr=True)],
    "lba-format-lines": [
        data(lbafs=[{"ms": 0, "ds": 9, "rp": 1}, {"ms": 0, "ds": 12, "rp": 0}], nlbaf=None)
        | {"notes": ["LBA format 0 is in use: blocks of 512 bytes, with no metadata."]}
    ],
    "mail-quoted-printable": [
        command(name="Write", nsid=1, slba=500000, count=32) | status(0x280, dnr=True)
    ],
    "mail-soft-break": [READ | command(slba=31296, count=16) | status(0)],
    "nvmecontrol-identify": [
        data(vid=0x1234, ssvid=0x5678, mdts=9, cntlid=4, nn=1, oncs=None),
        data(nsze=1953525168, nuse=1000, nlbaf=1, dps=0, mssrl=None)
        | data(lbafs=[{"ms": 0, "ds": 9, "rp": 2}, {"ms": 0, "ds": 12, "rp": 0}]),
    ],
    "passthru-identify-part": [data(nsze=1000215216, nlbaf=1, mssrl=None) | {"command": None}],
    "smartctl-json-no-log": [data(mn="Example NV 960G".ljust(40)) | {"completion": None}],
    "smartctl-namespace": [
        data(vid=0x1234, ssvid=0x1234, oncs=0x5F),
        data(nsze=1953525168, lbafs=[{"ms": 0, "ds": 9, "rp": 2}, {"ms": 0, "ds": 12, "rp": 1}]),
    ],
    "smartctl-oncs": [data(oncs=0x1DF, oacs=0x17, mdts=7, ver=0x20000, ocfs=None)],
    "spdk-identify": [
        data(vid=0x1234, mn="Example NV 4T".ljust(40), nn=32, mdts=5, awupf=0, oncs=None),
        data(nsze=131072, mssrl=128, mcl=512, msrc=0, lbafs=[{"ms": 0, "ds": 9, "rp": None}]),
        data(nsze=16384, nlbaf=1, mssrl=None),
    ],
    "spdk-pi-error": [command(name="Write", slba=16) | status(0x282)],
    "status-name-only": [status(0x183, dnr=None)],
}


def check(source, expected):
    warnings = []
    found = [record.to_json() for record in decode(source, warn=warnings.append)]
    assert (len(found), warnings) == (len(expected), [])
    for record, wanted in zip(found, expected, strict=True):
        paths = (path.partition(".") for path in wanted)
        assert [record[a][b] if b else record[a] for a, _, b in paths] == list(wanted.values())


@pytest.mark.parametrize("name", EXPECTED)
def test_pastes(name):
    check(paste(name), EXPECTED[name])


@pytest.mark.parametrize("name", FOREIGN)
def test_hexadecimal_of_other_things_makes_no_record(name):
    with pytest.raises(InputError, match="nothing to decode"):
        next(decode(paste(name)))
    check(paste("esxi") + paste(name), EXPECTED["esxi"])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("dmesg-block-layer", "critical medium error at 512-byte sector 7340032. The line has no"),
        ("dmesg-ref-tag", "expected reference tag 6000 and found 0"),
        ("dmesg-timeout", "timed out"),
        ("spdk-abort-cid", "wrong CID"),
    ],
)
def test_what_a_note_must_say(name, words):
    record = next(decode(paste(name)))
    assert record.failed
    assert words in record.notes[0]


def test_wiresharks_text_gets_a_request_for_the_capture():
    with pytest.raises(InputError, match=r"Line 1: this is Wireshark's text.* pcap"):
        next(decode(paste("wireshark-text")))


def test_format_4h_is_not_reserved_and_its_ranges_are_not_taken_for_ours():
    raw = (PASTES / "format-4h.bin").read_bytes()
    assert (one(raw)["command"]["format"], rules(one(raw))) == (4, [])
    record = one(raw + RANGES[:32])
    assert (record["command"]["ranges"], rules(record)) == (None, [])


TIMED_OUT = {"completion": None, "source.qid": 2}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("nvme nvme0: I/O 33 QID 2 timeout, aborting", TIMED_OUT | {"command": None}),
        ("nvme nvme0: I/O 33 (Read) QID 2 timeout, aborting", TIMED_OUT | READ),
        ("nvme nvme0: I/O tag 3 (1003) QID 2 timeout, completion polled", TIMED_OUT),
        ("nvme nvme1: I/O tag 3 (1003) type 4 opcode 0x2 (Read) QID 2 timeout", TIMED_OUT | READ),
        ("nvme nvme1: queue 2: timeout request 0x21 type 4", TIMED_OUT),
        ("nvme nvme1: queue 2: timeout cid 0x1003 type 4 opcode 0x19 (I/O Cmd)", COPY),
        ("nvme nvme0: Abort status: 0x371", command(name="Abort") | status(0x371)),
        ('nvme nvme2: Connect Invalid Data Parameter, subsysnqn "nqn.x"', CONNECT | REFUSED),
        ("nvme nvme2: Connect for subsystem nqn.x is not allowed, hostnqn: y", status(0x184)),
        ("nvme nvme2: failed to connect queue: 3 ret=-104", CONNECT | {"completion": None}),
        ("print_req_error: I/O error, dev nvme0n1, sector 8", {"command": None}),
        ("nvme0n1: guard tag error at sector 8 (rcvd 0000, want 7d1c)", {"command": None}),
        ("Identify(0x6), Invalid Field in Command (sct 0x0 / sc 0x2)", command(admin=True)),
        ("KEEP ALIVE (18) qid:0 cid:4 nsid:0", command(name="Keep Alive")),
        ("FORMAT NVM (128) qid:0 cid:4 nsid:10", command(name="Format NVM", nsid=10)),
        ("FORMAT NVM (80) qid:0 cid:4 nsid:10", command(name="Format NVM", nsid=16)),
        ("GET FEATURES NUMBER OF QUEUES cid:4 cdw10:00000007", command(opcode=10, fid=7)),
        ("FABRIC PROPERTY GET qid:0 cid:4", command(name="Property Get")),
        ("nvme1: WRITE ZEROES sqid:1 cid:4 nsid:1 lba:8 len:2", command(opcode=8, count=2)),
        ("nvme1: X (01/83) crd:1 m:1 dnr:1 p:0 sqid:1 cid:4 cdw0:1f", status(0x183, crd=1, dw0=31)),
        ("cdw0:00000000 sqhd:0001 sqid:0001 cid:0010 p:1 sc:81 sct:2 m:0", status(0x281, cid=16)),
        ("Connect command completed with error: sct 1, sc 130", CONNECT | REFUSED),
        ("Read completed with error (sct=0, sc=11)", status(0x00B)),
        ("sct 0 sc 11", status(0x011)),
        ("Read 1 entries failed: Invalid Field in Command (0x2002)", status(0x002, more=True)),
        ("INTERNAL: The command was not completed due to an internal error(6)", status(0x006)),
        ("status_field : 0x4004(INVALID_FIELD: A reserved coded value)", status(0x002, more=True)),
        ("oncs      : 0x15f\nocfs      : 0x3", data(oncs=351, ocfs=3, vid=None)),
        ('  "mssrl":128,\n  "mcl":512,', data(mssrl=128, mcl=512, lbafs=None)),
        ("mdts    : 5\ncntlid  : 21\nver     : 10200", data(cntlid=0x21, ver=0x10200)),
        ("oncs : 0\ntnvmcap : 1.920.383.410.176", data(tnvmcap=1920383410176)),
        ("oncs : 0\ntnvmcap : 1\u202f920\u202f383\u202f410\u202f176", data(tnvmcap=1920383410176)),
        ('{"oncs":0,"tnvmcap":1,920,383,410,176,"nn":1}', data(tnvmcap=1920383410176, nn=1)),
        ('{"out":[{"nsze":8,"nvmcap":4096.000000}]}', data(nsze=8, nvmcap=4096)),
        ('{"smartctl":{},"nvme_optional_nvm_commands":{"value":351}}', data(oncs=351)),
        ("nvme nvme0: Identify Controller failed (16386)", command(cns=1) | status(2, dnr=True)),
        ("nvme nvme0: Identify Controller failed (-4)", command(cns=1) | {"completion": None}),
        ("nvme nvme0: Identify NS List failed (status=0xfffffffc)", {"completion": None}),
        ("nvme nvme0: Identify Descriptors failed (nsid=3, status=0x2)", command(nsid=3, cns=3)),
        ("nvme nvme0: Failed to read smart log (error 881)", command(lid=2) | status(0x371)),
        ("nvme nvme0: Property Set error: 880, offset 0x14", status(0x370, dnr=None)),
        ("fio: pid=7, err=641/file:io_u.c:1976, func=io_u error, error=x", status(0x281)),
        ("NVMe Status:INVALID_FIELD", status(0x002, dnr=None)),
        ("NVMe status: LBA_RANGE: The command references a LBA", status(0x080)),
        ("NVMe status: Internal Path Error", status(0x300)),
        ("NVMe status: Command Size\nLimit Exceeded", status(0x183)),
        ("It ends with NVMe status: Invalid Format, each time.", status(0x10A)),
        ("CMD_SIZE_LIMIT_EXCEEDED: Command size limit exceeded", status(0x183)),
        ("NVME_SC_INVALID_FIELD", status(0x002)),
        ("LBA Out of Range", status(0x080)),
    ],
)
def test_other_versions_and_programs(text, expected):
    check(text, [expected])


@pytest.mark.parametrize(
    "text",
    [
        "[ 1.0] sda: ref tag error at location 0 (rcvd 143196159)",
        "[ 1.0] I/O error, dev sda, sector 8 op 0x0:(READ) flags 0x0",
        "[ 1.0] nvme 0000:02:00.0: device [144d:a808] error status/mask=00000001/0000e000",
        "[ 1.0] Bluetooth: hci0: opcode 0x0c03 status 0x01",
        "[ 1.0] invalid opcode: 0000 [#1] SMP\n[ 1.1] flags: bad\n[ 1.2] x: internal error (6)",
        "[ 1.0] i40e 0000:01:00.0: opcode=0x0701 flags=0x2003 result=0 cid=3 cdw3=0",
        "[ 1.0] amdgpu: dw0=0x1 dw1=0x2 dw2=0x3 dw3=0x4",
        "vid : 0x1234\nsn : 77",
        "Model Number:       ST4000\nSerial Number:      Z1\nFirmware Version:   SN04",
        "Vendor ID:  GenuineIntel\nSize: 8 blocks\nCopy: Supported",
        "fio: io_u error on file /dev/ng0n1: Unknown error -22: write offset=0, buflen=512",
        "fio: pid=7, err=22/file:io_u.c:1889, func=io_u error, error=Invalid argument",
        "ACCESS DENIED: wrong password\nINTERNAL: no such user",
        "NVMe status: internal state is unknown",
        '{\n"json_format_version": [\n1,\n0\n],\n"smartctl": {},\n"model_name": "ATA disk"\n}',
        '{\n"fio version": "3.39",\n"bins": [\n10,\n20,\n30,\n40\n]\n}',
        f"Log page:\n{rows(bytes([0x18, 0x64, *bytes(6)]) * 8, '{0:04x}: {1}')}",
    ],
)
def test_lookalikes_make_no_record(text):
    with pytest.raises(InputError, match="nothing to decode"):
        next(decode(text))


def test_the_block_layers_line_after_the_drivers_is_the_same_failure():
    text = "nvme0c1n1: Read(0x2) @ LBA {}, 1 blocks, I/O Error (sct 0x2 / sc 0x81) DNR\n"
    block, alone = paste("dmesg-block-layer"), {"completion": None}
    for lba in (7340032, 7340032 // 8):
        check(text.format(lba) + block * 2, [status(0x281), alone])
    check(text.format(8) + block, [status(0x281), alone])  # another request, which is not lost
    flush = "nvme0n1: Flush(0x0) @ LBA 18446744073709551615, 0 blocks, x (sct 0x3 / sc 0x71)\n"
    check(flush + "I/O error, dev nvme0n1, sector 0 op 0x1:(WRITE)", [status(0x371)])
    check(paste("dmesg-wrapped-cdw") + paste("dmesg-block-layer"), [COPY, READ])


def test_a_callers_line_repeats_a_failure_once_and_only_if_it_is_the_same():
    driver = "nvme0: Identify(0x6), Invalid Field in Command (sct 0x0 / sc 0x2) DNR\n"
    caller = "nvme nvme0: Identify Controller failed (16386)\n"
    check(driver + caller, [status(2)])
    check(driver + caller * 3, [status(2)] * 3)
    check(driver + caller.replace("nvme0", "nvme1"), [status(2)] * 2)
    check(driver + caller.replace("16386", "16385"), [status(2), status(1)])
    check(driver + paste("dmesg-admin-decimal").replace("nvme2", "nvme0"), [status(2)] * 2)
    check(paste("spdk-pi-error") + paste("spdk-sct-sc"), [status(0x282), status(0x284)])


def test_a_fabrics_command_whose_type_is_not_logged_is_not_a_property_set():
    text = "nvme nvme1: I/O tag 1 (b001) type 4 opcode 0x7f (Fabrics Cmd) QID 0 timeout"
    check(text, [command(name="Fabrics", fctype=None)])


def test_one_row_under_a_strange_label_gets_a_request_for_its_kind():
    with pytest.raises(InputError, match="name its kind"):
        records(f"[ 100.000001] fw: {CQE.hex(' ')}")


@pytest.mark.parametrize("size", ['"9"', "9.0"])
def test_a_formats_numbers_may_be_text_or_have_a_point(size):
    found = one(f'{{"nsze": 8, "lbafs": [{{"ms": 0, "ds": {size}, "rp": 0}}]}}')
    assert found["data"]["lbafs"] == [{"ms": 0, "ds": 9, "rp": 0}]


@pytest.mark.parametrize(
    "text", ['{"nsze": 8, "lbafs": [{"ms": 8, "ds": null}]}', "nlbaf : 0\nlbaf  0 : ms:8"]
)
def test_a_format_without_its_size_is_unknown_and_not_zero(text):
    warnings = []
    (record,) = decode(text, warn=warnings.append)
    assert record.to_json()["data"]["lbafs"] is None
    assert "no readable lbafs" in warnings[0]


def test_a_list_of_formats_that_stops_before_the_one_in_use_is_unknown():
    text = "NVME Identify Namespace 1:\nflbas : 0x1\nlbaf  0 : ms:0 lbads:9 rp:0"
    assert one(text)["data"]["lbafs"] is None


def test_esxi_8_puts_a_level_before_its_line():
    text = paste("esxi").replace("Z cpu4", "Z Wa(180) vmkwarning: cpu4")
    check(text, [COPY | status(0x183) | command(nsid=3, cid=41)])


def test_smartctls_small_statuses_are_read():
    check("Read Self-test Log failed: Invalid Field in Command (0x002)", [status(2)])


def test_an_error_log_names_no_namespace_for_a_negative_nsid():
    assert "namespace" not in str(
        one(paste("smartctl-json").replace('"nsid": 0', '"nsid": -1'))["notes"]
    )


def test_a_firmwares_keyed_lines_in_a_log_are_still_read():
    check("[ 1.0] fw: opcode=0x19 nsid=1 cdw10=0x2711", [COPY])
    check("[ 1.0] fw: cqe dw0=0x0 dw1=0x0 dw2=0x10005 dw3=0x83070204", [status(0x183)])


def test_the_last_line_of_a_passthru_names_its_queue():
    block = paste("passthru-io-as-admin").partition("\n")[2]
    check(block + "IO Command Read is Success and result: 0x00000000", [READ | {"notes": []}])


def test_a_features_dump_goes_to_the_command_before_it():
    block = "opcode : 0a\nnsid : 0\ndata_len : 00000200\ncdw10 : 00000016\nerr : 0\n"
    dump = capture("identify-2.13.txt").decode().partition("get-feature")[1:]
    check(block + "".join(dump), [command(name="Get Features") | data(cdfe=0xC)])


def test_spdks_numbers_get_a_note_where_nothing_shows_their_base():
    record = one("GET LOG PAGE (02) qid:0 cid:7 nsid:12 cdw10:007f0002 cdw11:00000000")
    assert record["command"]["nsid"] == 0x12
    assert "25.09" in record["notes"][0]


@pytest.mark.parametrize(
    "line",
    [
        *("FROB sqid:1 cid:5 nsid:1", "cdw12=0x3 cdw13=0x0", "NVMe status: unknown"),
        *("(sct 0x9 / sc 0)", "Status Code Type: 0x1, Status Code: 0x83", "GET cid:4 cdw10:1"),
        *("host1.txt:oncs      : 0x15f", "lbafs: 1", 'x "nsze": 5'),
        "nvme nvme0: Something New failed (16386)",
    ],
)
def test_a_line_that_looks_like_nvme_and_is_not_understood_gets_a_warning(line):
    warnings = []
    assert len(list(decode(f"{paste('esxi')}\n{line}", warn=warnings.append))) == 1
    assert warnings == ["Line 3: this looks like NVMe, but was not understood."]


def logged(raw, label=""):
    return rows(raw, f"[ 2.0] {label}{{1}}")


def test_in_a_log_of_other_things_a_dump_needs_evidence_a_label_or_a_kind():
    noise, warnings = "[ 1.0] usb 1-1: new device\n", []
    assert extents(one(noise + logged(SQE) + noise + logged(RANGES))) == [(101, 50), (2300, 100)]
    assert one(noise + logged(SQE, "mydriver: "))["command"]["sqe"] == SQE.hex()
    for raw, label, kind in ((CQE, "mydriver: cqe: ", "cqe"), (RANGES, "nvme0: ", "ranges")):
        assert len(records(noise + logged(raw, label))) == 1
        assert len(records(noise + logged(raw), kind=kind)) == 1
        assert len(records(noise + logged(raw, "mydriver: "), kind=kind)) == 1
        with pytest.raises(InputError, match="the hexadecimal in line 2 is a structure"):
            next(decode(noise + logged(raw)))
        assert len(list(decode(noise + logged(raw) + paste("esxi"), warn=warnings.append))) == 1
        assert warnings.pop().startswith("Line 2: this hexadecimal was skipped")


@pytest.mark.parametrize(
    "raw", [bytes(range(200, 216)), bytes(range(60, 124)), b"\1" + bytes(4095)]
)
def test_bytes_that_fit_nothing_well_get_a_request_for_the_kind(raw):
    with pytest.raises(InputError, match="Name their kind"):
        records(raw[::-1].hex())


@pytest.mark.parametrize("name", ["2.13", "2.13-human", "2.3"])
@pytest.mark.parametrize("prefix", ["", "> ", "Jan  2 03:04:05 host sh[7]: "])
def test_identify_as_nvme_cli_prints_it_equals_the_binary(name, prefix):
    lines = capture(f"identify-{name}.txt").decode().splitlines(True)
    found = list(decode("".join(prefix + line for line in lines), warn=pytest.fail))
    files = ("id-ctrl", "id-ns-4", "nvm-id-ns-4", "zns-id-ns-7")
    assert len(found) == len(files) + (name != "2.3")
    for record, file in zip(found, files, strict=False):
        binary = next(decode(capture(f"{file}.bin"))).structure
        assert len(record.known_fields) >= min(len(binary.FIELDS) * 2 // 3, 3)
        for field in record.known_fields - {"lbafe"}:
            assert getattr(record.structure, field) == getattr(binary, field), field
    assert [record.nsid for record in found[:3]] == [None, 4, 4]
    assert {"lbafs", "mssrl"} <= found[1].known_fields
    assert (found[2].structure.elbafs[6].pif, found[3].structure.lbafe[6].zsze) == (2, 1024)
    for record in found[4:]:
        assert pick(record.to_json()["data"], "acre lbafee cdfe") == (1, 1, 0xC)


def test_error_logs_as_nvme_cli_and_smartctl_print_them():
    entry = status(0x002, more=True, cid=60)
    check(capture("error-log.txt"), [entry, entry, status(0x002, dnr=True)])


def test_no_finding_rests_on_a_field_that_a_paste_lacks(tmp_path):
    path, text = tmp_path / "id-ns.txt", paste("id-ns-text")
    path.write_text(text.replace("mssrl   : 128", "mssrl   : 8"))
    assert "mssrl" in rules(one(SQE + RANGES, namespaces={1: read_structure(path, "id-ns")}))
    path.write_text("".join(s for s in text.splitlines(True) if not s.startswith(("ms", "mcl"))))
    assert rules(one(SQE + RANGES, namespaces={1: read_structure(path, "id-ns")})) == []
    path.write_text(text.partition("lbaf  1")[0])
    with pytest.raises(InputError, match="it lacks lbafs"):
        read_structure(path, "id-ns")
    assert read_structure(CAPTURES / "identify-2.13.txt", "id-ctrl").ocfs == 0xF


def test_an_unreadable_value_stays_unknown_and_damaged_json_is_named():
    warnings = []
    (record,) = decode("oncs : 0x15f\nmdts : 7000", warn=warnings.append)
    assert (record.known_fields, "no readable mdts" in warnings[0]) == ({"oncs"}, True)
    with pytest.raises(InputError, match="Line 2: the JSON from here is damaged in line 4"):
        records(paste("identify-json-two").replace('"ssvid":4660', '"ssvid":?'))
