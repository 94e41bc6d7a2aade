"""`error-log`, `get-feature`, `set-feature` and `zns`, on the simulator."""

from contextlib import nullcontext
from pathlib import Path

import pytest

from nvmecopy.cli.framework.session import Session
from nvmecopy.protocol.status import Status
from tests.traits import set_traits

SET_FEATURES, GET_FEATURES, ZONE_SEND = 0x09, 0x0A, 0x79


def sent(bench, opcode, admin=True):
    return [r.sqe for r in bench.requests if (r.sqe[0], r.admin) == (opcode, admin)]


def pointers(bench, flags=""):
    return [z["wp"] for z in bench.ok(f"zns report-zones -n 7 {flags} -o json").json["zone_list"]]


def write_two_zones(bench):
    Path("block").write_bytes(b"z" * 4096)
    for slba in (1024, 3072):
        bench.ok(f"write -n 7 -s {slba} -d block")


def test_the_error_log_shows_the_newest_failure_first(bench):
    assert "empty" in bench.ok("error-log").out
    for nsid in (1, 2):
        bench(f"passthru -n {nsid} -O 2 --cdw11 1 -l 512")
    errors = bench.ok("error-log -e 3 -o json").json["errors"]
    assert [(e["error_count"], e["nsid"]) for e in errors] == [(2, 2), (1, 1), (0, 0)]
    assert errors[0]["status_field"] == 0x4080
    assert bench.ok("error-log").out.count("LBA Out of Range") == 2
    assert len(bench.ok("error-log -e 2 -b").raw) == 128
    assert bench("error-log -e 0").code == 2


def test_dulbe_keeps_the_time_limit_and_makes_unwritten_blocks_fail(bench):
    bench.ok("deallocate -n 2 -s 0 --count 8")
    bench.ok("set-feature -n 2 -f error-recovery -V 7")
    bench.ok("set-feature -n 2 --dulbe on")
    assert sent(bench, SET_FEATURES)[-1][40:48].hex() == "0500000007000100"
    assert "DULBE on, time limit 700 ms" in bench.ok("get-feature -n 2 -f dulbe").out
    assert bench("read -n 2 -s 0 --count 1 -o json").json["failure"]["status"] == 0x287
    bench.ok("set-feature -n 2 --dulbe off")
    shown = bench.ok("get-feature -n 2 -f 5 -o json").json
    assert shown["feature: 0x05"] == [{"name": "Error Recovery", "Current": "0x00000007"}]
    assert shown["features"] == [{"fid": 5, "nsid": 2, "sel": 0, "value": 7, "data": ""}]


def test_write_protection_stops_a_copy_until_it_is_lifted(bench):
    bench.ok("set-feature -n 2 --write-protect on")
    assert bench("copy -n 2 --range 0+1 -d 9").code == 2
    bench.ok("set-feature -n 2 --write-protect off")
    bench.ok("copy -n 2 --range 0+1 -d 9")


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        ("set-feature --write-protect permanent", "permanent"),
        ("set-feature -f 0x84 -V 3", "permanent"),
        ("set-feature -f write-protect -V 0xb", "permanent"),
        ("set-feature --write-protect until-power-cycle", "protect"),
        ("passthru --admin --opcode 9 --cdw10 0x84 --cdw11 3", "permanent"),
        ("passthru --admin --opcode 9 --cdw10 0x84 --cdw11 2", "protect"),
    ],
)
def test_protection_that_cannot_be_lifted_needs_its_word(bench, on_terminal, flags, word):
    set_traits(bench.device.transport, real=True)
    line = f"{flags} -n 2"
    assert bench(line).code == 2
    assert on_terminal(line, typed="y\n", device=bench.device)[0] == 2
    assert not sent(bench, SET_FEATURES)
    assert on_terminal(line, typed=f"{word}\n", device=bench.device)[0] == 0


@pytest.mark.parametrize(
    ("line", "guarded"),
    [
        ("set-feature -n 2 --dulbe on", [2]),
        ("set-feature -n 2 --dulbe off", []),
        ("set-feature -n 2 -f 0x84 -V 1", [2]),
        ("set-feature -n 2 --write-protect off", []),
        ("set-feature -f 0x16 -d zeros", [5, 6]),
        ("zns reset-zone -n 7 -a", [7]),
        ("passthru --admin --opcode 9 -n 2 --cdw10 0x84 --cdw11 1", [2]),
        ("passthru --admin --opcode 9 -n 2 --cdw10 0x84 --cdw11 0", []),
    ],
)
def test_what_can_harm_a_file_system_passes_the_guard(bench, line, guarded):
    Path("zeros").write_bytes(bytes(512))
    claimed = []
    bench.device.transport.claim = lambda writes, **_: claimed.extend(writes) or nullcontext()
    bench.ok(line)
    assert claimed == guarded


@pytest.mark.parametrize(
    "line",
    [
        "set-feature",
        "set-feature -f 6",
        "set-feature -f dulbe -V 1",
        "set-feature -f 0x16 -V 0",
        "set-feature --dulbe on --write-protect on",
        "set-feature --dulbe on -V 3",
        "set-feature --write-protect forever",
        "set-feature --write-protect on -n 0xffffffff",
        "set-feature --dulbe on -n 99",
        "get-feature -f 6 -b",
        "get-feature -f 0x16 -l 1Gi",
        "zns reset-zone -n 7",
        "zns reset-zone -n 7 -s 0 -a",
        "zns reset-zone -n 7 -s 1025",
        "zns reset-zone -n 7 -s 0x100000",
        "zns reset-zone -n 1 -s 0",
        "zns report-zones -n 7 -S 8",
    ],
)
def test_a_doubtful_line_changes_nothing(bench, line):
    assert bench(line).code == 2
    assert not sent(bench, SET_FEATURES) + sent(bench, ZONE_SEND, admin=False)


def test_a_feature_that_did_not_change_is_noticed(bench):
    bench.tamper = lambda q, r: r._replace(dw0=0) if q.sqe[0] == GET_FEATURES else r
    result = bench("set-feature --write-protect on")
    assert (result.code, "yet reports 0x0" in result.err) == (1, True)


def test_features_are_listed_and_their_data_is_printed(bench):
    listed = bench.ok("get-feature -o json").json["features"]
    assert {5, 6, 0x16, 0x84} <= {feature["fid"] for feature in listed}
    assert bench.ok("get-feature -f 0x16 -b").raw == b"\0\0\1" + bytes(509)
    assert "per-namespace, changeable" in bench.ok("get-feature -f 5 -s capabilities").out
    assert bench("get-feature -f 0xc0").code == 1


def test_zones_are_listed_by_place_and_by_state(bench):
    write_two_zones(bench)
    assert pointers(bench, "-s 1030 -d 3") == [1025, 2048, 3073]
    assert pointers(bench, "-S implicitly-open") == [1025, 3073]
    report = bench.ok("zns report-zones -n 7 -S 2 -s 2048 -o json").json
    assert (report["nr_zones"], [z["state"] for z in report["zone_list"]]) == (2, ["IMP_OPENED"])


def test_a_reset_reaches_only_its_zone_and_all_need_the_word(bench):
    write_two_zones(bench)
    set_traits(bench.device.transport, real=True)
    bench.ok("zns reset-zone -n 7 -s 1024")
    assert sent(bench, ZONE_SEND, admin=False)[0][40:56].hex() == "0004" + "00" * 10 + "04000000"
    assert bench("zns reset-zone -n 7 -a").code == 2
    assert pointers(bench, "-S 2") == [3073]
    bench.ok("zns reset-zone -n 7 -a --yes")
    assert pointers(bench, "-S 2") == []


def test_a_reset_that_did_nothing_is_noticed(bench):
    write_two_zones(bench)
    bench.ok("set-feature -n 7 --write-protect on")
    bench.tamper = lambda _, response: response._replace(status=Status())
    result = bench("zns reset-zone -n 7 -s 1024")
    assert (result.code, "as implicitly open" in result.err) == (1, True)


def test_a_short_length_cuts_the_output_and_not_the_buffer(nvmecopy, device):
    session, lengths = Session(), []
    session.device = device
    device.observers.append(lambda request, _: lengths.append(request.read_length))
    result = nvmecopy("get-feature -f 0x16 -l 4 -o json", session=session)
    assert (result.json["features"][0]["data"], lengths) == ("00000100", [512])
