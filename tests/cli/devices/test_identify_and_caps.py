"""list, caps, the Identify commands, host-behavior and smart-log."""

import json
from types import SimpleNamespace

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.host import inventory
from tests.helpers import capture

LBADS_OF_FORMAT_0 = 130


@pytest.mark.parametrize(
    ("line", "name"),
    [("id-ctrl", "id-ctrl"), ("id-ns -n 4", "id-ns-4"), ("nvm-id-ns -n 4", "nvm-id-ns-4")],
)
def test_identify_prints_nvme_clis_json_and_the_exact_bytes(bench, line, name):
    for cns, file in ((1, "id-ctrl"), (0, "id-ns-4"), (5, "nvm-id-ns-4")):
        bench.patch_identify(cns, 0, capture(f"{file}.bin"))
    ours, theirs = bench.ok(f"{line} -o json").json, json.loads(capture(f"{name}.json"))
    for lbaf in ours.get("lbafs", ()):
        del lbaf["lbaf"], lbaf["in_use"]
    assert {key: ours[key] for key in theirs} == theirs  # later versions have more keys
    assert bench.ok(f"{line} -o binary").raw == bench.ok(f"{line} -b").raw == capture(f"{name}.bin")


def test_identify_gives_meanings(bench):
    shown = bench.ok("id-ns -n 6 -H").out
    assert "4096+16, Type 1, 64b guard, STS 18" in shown
    assert "128 ranges (0's based)" in shown
    assert "single Copy atomicity" in bench.ok("id-ctrl").out


def test_an_unusable_namespace_can_be_looked_at_and_hides_no_other(bench):
    bench.patch_identify(0, LBADS_OF_FORMAT_0, b"\x03", nsid=2)
    for line in ("id-ns -n 2", "nvm-id-ns -n 2", "list", "caps"):
        assert "LBADS of 3" in bench.ok(line).err
    listed = bench.ok("list -o json").json["devices"][0]["namespaces"]
    assert [entry["nsze"] for entry in listed[:3]] == [1 << 20, None, 1 << 20]


def test_a_devices_text_cannot_drive_the_terminal(bench):
    bench.patch_identify(1, 24, b"\x1b[2J[red]x")
    for line in ("list", "caps", "id-ctrl"):
        assert "\\x1b[2J[red]x" in bench.ok(line).out


def test_an_inactive_namespace_is_refused_with_the_active_ones(bench):
    result = bench("id-ns -n 9")
    assert (result.code, "Active: 1, 2, 3" in result.err) == (2, True)


def test_binary_never_reaches_a_terminal(on_terminal):
    code, shown = on_terminal("id-ctrl sim: -o binary")
    assert (code, "\0" in shown, "00001000" in shown) == (0, False, True)


def test_list_falls_back_to_the_simulator_and_says_so(nvmecopy, monkeypatch):
    monkeypatch.setattr(inventory, "controller_nodes", list)
    result = nvmecopy("list")
    assert "no NVMe controller" in result.err
    assert "(simulated)" in result.out
    assert nvmecopy("list -o json").json["devices"][0]["real"] is False


def test_list_goes_on_past_a_controller_that_cannot_be_opened(nvmecopy, monkeypatch):
    monkeypatch.setattr(inventory, "controller_nodes", lambda: ["missing", "sim:"])
    result = nvmecopy("list -o json")
    first, second = result.json["devices"]
    assert (result.code, first["namespaces"]) == (TransportError.exit_code, None)
    assert len(second["namespaces"]) == 7


def test_the_matrix_says_how_each_pair_copies(bench):
    rows = [line.split() for line in bench.ok("caps").out.splitlines()]
    assert ["3", "2h-", "2h-", "0h*", "host-", "host*", "host*", "host-"] in rows
    assert ["5", "host-", "host-", "host*", "3h-", "1h=", "host*", "3h-"] in rows


def test_caps_knows_what_an_older_controller_lacks(nvmecopy):
    caps = nvmecopy("caps sim:tp4065 -o json").json
    assert caps["namespaces"][0]["within"] == {"via": "offload", "format": 0, "pi": "none"}
    assert {route["via"] for route in caps["routes"]} == {"host"}


def test_caps_limits_are_in_blocks_and_bytes(bench):
    (limits,) = bench.ok("caps -n 4 -o json").json["namespaces"]
    assert (limits["mssrl"], limits["mssrl_bytes"], limits["mcl_bytes"]) == (256, 1 << 20, 4 << 20)


def test_caps_names_the_quirks_of_a_model(bench_of):
    assert "starts a new command" in bench_of("model: QEMU NVMe Ctrl").ok("caps").out


def test_caps_offers_no_copy_of_pi_where_the_controller_would_ignore_it(nvmecopy):
    caps = nvmecopy("caps sim:spdk -o json").json
    within = {namespace["nsid"]: namespace["within"]["via"] for namespace in caps["namespaces"]}
    assert within == {1: "host", 2: "host", 3: "host", 4: "offload", 5: "host"}


def test_caps_offers_no_copy_across_namespaces_if_the_kernel_forbids_cdfe(bench, monkeypatch):
    control = SimpleNamespace(block_nodes=dict, forbids_host_behavior=lambda: True)
    monkeypatch.setattr(inventory, "linux_control", lambda _: control)
    caps = bench.ok("caps -o json").json
    assert (caps["cdfe_forbidden"], caps["ocfs"]) == (True, 15)
    assert {route["via"] for route in caps["routes"]} == {"host"}
    assert "forbids setting CDFE" in bench.ok("caps").out
    bench.ok("host-behavior --cdfe 2,3")  # what is on already needs no enabling
    assert not bench.ok("caps -o json").json["cdfe_forbidden"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("id-ctrl sim:", "formats 0h, 1h, 2h, 3h: within a namespace, and across"),
        ("id-ctrl sim:spdk", "format 0h: within one namespace only. Its Copy has 3 known faults"),
        ("id-ns sim: -n 1", "1024 blocks (512 KiB), from up to 128 ranges of at most 256 blocks"),
        ("id-ns sim: -n 5", "guard takes descriptor format 1h or 3h"),
        ("id-ns sim:spdk -n 4", "65535 blocks (32 MiB), from one range."),
    ],
)
def test_identify_leads_with_what_it_means_for_copy(nvmecopy, line, words):
    assert words in " ".join(nvmecopy(line).out.split("\n\n")[0].split())


def test_caps_stays_short_and_narrow_with_many_namespaces(bench_of, on_terminal):
    kinds = ["", ", metadata: 8, pi_type: 1", ", block: 4096"]
    lines = [f"- {{nsid: {n}, size: 64{kinds[n // 30]}}}" for n in range(1, 90)]
    code, shown = on_terminal("caps", device=bench_of("\n".join(["namespaces:", *lines])).device)
    assert code == 0
    assert "- 30-59: Copy in format 2h, PI insert" in shown
    assert len(shown.splitlines()) < 45
    assert max(map(len, shown.splitlines())) <= 80


def test_host_behavior_changes_only_the_named_fields(bench):
    bench.device.set_behavior(bench.device.behavior().replace(acre=1))
    bench.ok("host-behavior --cdfe 2,3h")
    assert bytes(bench.device.behavior())[:6] == bytes.fromhex("010001000c00")
    assert "NSID 5, 6" in bench.ok("host-behavior --lbafee 0").err
    assert bench.ok("host-behavior --cdfe none --lbafee -o json").json == {
        "acre": 1,
        "etdas": 0,
        "lbafee": 1,
        "hdisns": 0,
        "cdfe": 0,
    }


@pytest.mark.parametrize("formats", ["0", "4", "16", "0xc", "two", "2,", ""])
def test_host_behavior_refuses_formats_that_cannot_be_enabled(bench, formats):
    assert bench("host-behavior --cdfe", formats).code == 2
    assert bench.device.behavior().cdfe == 0


def test_host_behavior_notices_a_change_that_did_not_stick(bench):
    before = bytes(bench.device.behavior())
    bench.tamper = lambda q, r: r._replace(data=before) if q.sqe[0] == 0x0A else r
    assert bench("host-behavior --cdfe 2").code == 1


def test_smart_log_counts_a_copy_as_a_read_and_a_write(bench):
    bench.ok("copy --range 0+8 --sdlba 5000")
    log = bench.ok("smart-log -o json").json
    assert (log["host_read_commands"], log["host_write_commands"]) == (1, 1)
    assert len(bench.ok("smart-log -b").raw) == 512


def test_force_shows_a_namespace_that_is_not_attached(bench, tmp_path):
    attached = bench.ok("id-ns -n 4 -o json").json
    (tmp_path / "controllers").write_bytes(
        bytes([1, 0, bench.device.controller.cntlid, 0]).ljust(4096, b"\0")
    )
    bench.ok("passthru --admin -O 0x15 -n 4 --cdw10 1 -i controllers")
    assert bench("id-ns -n 4").code == 2
    assert "Namespace 4, not attached" in bench.ok("id-ns -n 4 --force").out
    assert bench.ok("id-ns -n 4 --force -o json").json["flbas"] == attached["flbas"]


def test_the_health_log_of_one_namespace_needs_a_controller_that_keeps_it(bench):
    assert "Leave -n out" in bench("smart-log -n 2").err
    bench.patch_identify(1, 261, b"\x01")
    bench("smart-log -n 2")
    assert bench.requests[-1].sqe[:8] == bytes.fromhex("02000000 02000000")


def test_an_item_that_begins_with_a_flag_wraps_like_any_other(on_terminal):
    _, shown = on_terminal("caps sim:ceph")
    item = shown[shown.index("- --format 2") :].splitlines()
    assert len(item[1]) - len(item[1].lstrip()) == len("- ")
