"""`bench`, from the command line down to the commands that reach the device."""

import itertools
import signal
import xml.etree.ElementTree as ET
import zlib
from types import SimpleNamespace

import pytest

from nvmecopy.bench.points import Point, choose_areas
from nvmecopy.bench.run import Benchmark, Measurement
from nvmecopy.cli.commands.bench import chart, picture
from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.provenance import Provenance
from nvmecopy.plan.job import Range
from nvmecopy.plan.plan import Via
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Response
from nvmecopy.transport.simulator import SimulatorTransport
from tests.traits import set_traits
from tests.transport.helpers import serving

WRITE, READ, COPY, SET_FEATURES = 0x01, 0x02, 0x19, 0x09
AREAS = "--scratch 1:5003+515 --scratch 2:700+100"
SHAPE = "--blocks 8 --ranges 4 --queue-depth 2 --seconds 0.001"
QUICK = f"bench {AREAS} {SHAPE}"


@pytest.fixture
def wire(monkeypatch):
    """Lists the requests to the simulator. `wire.hook` may answer in its place."""
    seen, execute = SimpleNamespace(requests=[], hook=lambda _: None), SimulatorTransport.execute

    def watched(self, request):
        seen.requests.append(request)
        return seen.hook(request) or execute(self, request)

    monkeypatch.setattr(SimulatorTransport, "execute", watched)
    seen.of = lambda opcode, admin=False: [
        r for r in seen.requests if (r.sqe[0], r.admin) == (opcode, admin)
    ]
    return seen


@pytest.fixture
def profile(tmp_path):
    def write(text):
        (tmp_path / "drive.yaml").write_text(text)
        return f"sim:{tmp_path}/drive.yaml"

    return write


def number(raw, start, size):
    return int.from_bytes(raw[start : start + size], "little")


def written(request):
    """The NSID, first LBA and length of a Write, or of a Copy in format 0h or 2h."""
    sqe, data = request.sqe, request.data
    lengths = [number(data, at + 16, 2) + 1 for at in range(0, len(data), 32)]
    count = sum(lengths) if sqe[0] == COPY else number(sqe, 48, 2) + 1
    return number(sqe, 4, 4), number(sqe, 40, 8), count


def cdfe_values(wire):
    return [number(request.data, 4, 2) for request in wire.of(SET_FEATURES, admin=True)]


def points(items):
    return [(item["via"], item["nsid"]) for item in items]


def test_the_figures_are_those_of_the_commands_sent(nvmecopy, wire):
    result = nvmecopy(f"{QUICK} -o json")
    results = result.json["results"]
    assert (result.code, result.json["ok"], result.json["left_out"]) == (0, True, [])
    assert points(results) == [("offload", 1), ("host", 1), ("offload", 2), ("host", 2)]
    assert len(wire.of(COPY)) == results[0]["commands"] + results[2]["commands"]
    assert {(len(copy.data), written(copy)[2]) for copy in wire.of(COPY)} == {(4 * 32, 32)}
    for item in results:
        assert (item["blocks"], item["ranges"], item["depth"]) == (8, 4, 2)
        assert item["commands_per_second"] == item["commands"] / item["seconds"]
        assert item["bytes_per_second"] == item["commands_per_second"] * 16384
        assert item["seconds"] >= 0.001
        assert item["cpu_seconds"] > 0
        assert list(item["latency"]) == ["p50", "p90", "p99", "max"]
        assert 0 < item["latency"]["p50"] <= item["latency"]["max"] <= item["seconds"]
        each = 80 + 4 * 32 if item["via"] == "offload" else 5 * 80 + 2 * 16384
        assert item["link_bytes"] == each * item["commands"]


def test_only_the_areas_are_written_and_cdfe_is_put_back(nvmecopy, wire):
    line = f"bench {AREAS} --blocks 1,7,25 --ranges 1,2 --queue-depth 1,2 --seconds 0.002"
    assert nvmecopy(line).code == 0
    assert {r.sqe[0] for r in wire.requests if not r.admin} == {WRITE, READ, COPY, 0x0E}
    for nsid, slba, count in map(written, wire.of(WRITE) + wire.of(COPY)):
        first, end = {1: (5003, 5518), 2: (700, 800)}[nsid]
        assert first <= slba < slba + count <= end
    assert cdfe_values(wire) == [4, 0]


def test_the_sources_are_distinct_and_incompressible(nvmecopy, wire):
    nvmecopy(QUICK)
    fill = wire.of(WRITE)[0]
    assert written(fill) == (1, 5003, 256)
    assert len(zlib.compress(fill.data)) > len(fill.data)
    assert len({fill.data[at : at + 512] for at in range(0, len(fill.data), 512)}) == 256
    for copy in wire.of(COPY):
        assert all(5003 <= number(copy.data, at + 8, 8) <= 5251 for at in range(0, 128, 32))


@pytest.mark.parametrize("nsids", [(3, 1), (1, 3), (5, 4), (4, 6), (6,)])
def test_protected_namespaces(nvmecopy, nsids):
    areas = " ".join(f"--scratch {nsid}:1000+128" for nsid in nsids)
    document = nvmecopy(f"bench {areas} {SHAPE} -o json").json
    assert (document["ok"], document["left_out"]) == (True, [])
    assert [item["nsid"] for item in document["results"][::2]] == list(nsids)


def test_a_preferred_alignment_does_not_change_the_shape(nvmecopy, wire, profile):
    line = "--scratch 1:0+512 --blocks 3 --ranges 4 --queue-depth 2 --seconds 0.001"
    assert nvmecopy(f"bench {profile('{npwg: 7, npwa: 7}')} {line}").code == 0
    assert {written(copy)[2] for copy in wire.of(COPY)} == {12}


@pytest.mark.parametrize(
    ("lie", "nsid"), [("drops-last-range", 1), ("copy-ignores-pract", 3)], ids=str
)
def test_a_lying_controller_gets_no_figure(nvmecopy, profile, lie, nsid):
    result = nvmecopy(f"bench {profile(f'lies: [{lie}]')} --scratch {nsid}:0+512 {SHAPE} -o json")
    assert (result.code, result.json["ok"], result.json["results"]) == (1, False, [])
    assert "At --via offload --blocks 8 --ranges 4 --queue-depth 2: LBA" in result.err


def test_what_an_earlier_point_copied_does_not_pass(nvmecopy, wire):
    # Both points copy the same sources to the same place. The first sends exactly one Copy.
    wire.hook = lambda r: r.sqe[0] == COPY and len(wire.of(COPY)) > 1 and Response(Status())
    line = "bench --scratch 1:0+32 --blocks 8 --ranges 1 --queue-depth 1,2 --seconds 1e-9"
    result = nvmecopy(f"{line} --via offload -o json")
    assert (result.code, len(result.json["results"])) == (1, 1)
    assert "LBA 16 of namespace 1 differs" in result.err


def test_a_target_that_stores_nothing_does_not_pass(nvmecopy, wire):
    wire.hook = lambda r: not r.admin and Response(Status(), data=bytes(r.read_length))
    result = nvmecopy(QUICK)
    assert (result.code, "LBA 5003 of namespace 1 lost its data" in result.err) == (1, True)


@pytest.mark.parametrize(
    ("text", "nsids", "reason"),
    [
        ("msrc: 2", [1, 2], "MSRC limits the ranges in a Copy to 3"),
        ("mssrl: 7", [1, 2], "MSSRL limits the blocks in a range to 7"),
        ("{mssrl: 8, mcl: 31}", [1, 2], "MCL limits the blocks in a Copy to 31"),
        ("formats: []", [1, 2], "no Copy command"),
        ("formats: [0, 1]", [2], "format 2h or 3h"),
    ],
)
def test_what_copy_cannot_do_is_left_out(nvmecopy, profile, text, nsids, reason):
    document = nvmecopy(f"{QUICK} {profile(text)} -o json").json
    assert points(document["left_out"]) == [("offload", nsid) for nsid in nsids]
    assert all(reason in item["reason"] for item in document["left_out"])
    assert (document["ok"], len(document["results"])) == (True, 4 - len(nsids))


def test_a_forbidden_cdfe_leaves_out_copies_across(nvmecopy, wire):
    def forbid(request):
        if request.admin and request.sqe[0] == SET_FEATURES:
            raise TransportError("The kernel forbids it.", sent=False)

    wire.hook = forbid
    result = nvmecopy(QUICK)
    assert result.code == 0
    assert "Left out 1 point (Copy of 4 x 4 KiB): CDFE cannot be set. The kernel" in result.out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--scratch 1:0+8", "source blocks, which --scratch sets"),
        ("--scratch 7:0+2048", "zones"),
        ("--scratch 1:1048570+64", "ends at LBA"),
        ("--scratch 1:0+64 --scratch 1:64+64", "twice"),
        ("-n 1 --queue-depth 65", "depth of at most 64"),
        ("--ranges 0", "not 0's based"),
        ("--blocks 8,,9", "--blocks"),
        ("--seconds nan", "not a time"),
        ("--seconds 0", "not a time"),
        ("--plot chart.png", "ends in .svg"),
        ("--plot /no/such/folder/chart.svg", "folder is missing"),
    ],
)
def test_a_refusal_writes_nothing(nvmecopy, wire, line, words):
    result = nvmecopy(f"bench {line} -o json")
    assert (result.code, words in result.err, result.json["results"]) == (2, True, []), result.err
    assert wire.of(WRITE) + wire.of(COPY) == []


def test_an_image_needs_scratch_and_is_never_the_picture(nvmecopy, tmp_path):
    image = tmp_path / "lab.svg"
    nvmecopy("sim create", image)
    assert "--scratch" in nvmecopy(f"bench sim:{image}").err
    assert "holds the device" in nvmecopy(f"{QUICK} sim:{image} --plot {image}").err


def test_the_in_use_guard_comes_first(nvmecopy, wire, monkeypatch):
    def claim(self, *, writes, force):
        raise InputError(f"In use: {writes}, {force}.")

    monkeypatch.setattr(SimulatorTransport, "claim", claim)
    assert "In use: [1, 2], False." in nvmecopy(QUICK).err
    assert "In use: [1, 2], True." in nvmecopy(f"{QUICK} --force").err
    assert all(request.admin for request in wire.requests)


def test_a_served_device_needs_yes(nvmecopy):
    with serving() as server:
        refused, result = (nvmecopy(f"{QUICK} {server.url} {yes}") for yes in ("", "--yes"))
    assert (refused.code, "overwrite 1:5003+515, 2:700+100" in refused.err) == (2, True)
    assert (result.code, "This times the simulator" in result.err) == (0, True)


def test_ctrl_c_shows_the_finished_points(nvmecopy, wire):
    def interrupt_once(request):
        if request.sqe[0] == COPY and written(request)[0] == 2:
            wire.hook = lambda _: None
            signal.raise_signal(signal.SIGINT)

    wire.hook = interrupt_once
    result = nvmecopy(QUICK.replace("depth 2", "depth 1"))
    assert (result.code, "Interrupted. 2 of 4 points" in result.err) == (130, True)
    assert ("Within namespace 1" in result.out, "From" in result.out) == (True, False)
    assert cdfe_values(wire) == [4, 0]


def test_a_failed_copy_ends_the_run_with_its_status(nvmecopy, wire):
    wire.hook = lambda r: r.sqe[0] == COPY and Response(Status(0x280, dnr=True))
    result = nvmecopy(f"{QUICK} -o json")
    assert (result.code, result.json["failure"]["status"]) == (1, 0x280)
    assert cdfe_values(wire) == [4, 0]


def test_the_chart_and_the_picture(nvmecopy, profile, tmp_path):
    device = profile("model: '<script>&\"'")
    result = nvmecopy(f"{QUICK} {device} --plot {tmp_path}/chart.svg")
    lines = result.out.partition("\n\n")[2].partition("In this run")[0].splitlines()
    assert max(map(len, lines)) <= 80
    assert [sum(ink in line for line in lines) for ink in "█░"] == [2, 2]
    root = ET.parse(tmp_path / "chart.svg").getroot()
    assert {element.tag.partition("}")[2] for element in root} == {"rect", "text", "path"}
    assert any(text.startswith('Drive: <script>&", serial ') for text in root.itertext())


def measured(device, *rows):
    """A run with a result for each (ranges, depth, via, bytes a second, share of a core)."""
    (area,), run = choose_areas(device, [Range(0, 4096)]), Benchmark(device, [], print)
    latency = {"p50": 999.4e-6, "p99": 12.0}
    for ranges, depth, via, rate, cpu in rows:
        point = Point(area, area, 8, ranges, depth, via)
        run.results.append(Measurement(point, 1, rate, latency, 1, 1.0, 100, cpu))
    return run


@pytest.mark.parametrize(
    ("ratios", "sentence"),
    [
        ((1.05, 0.95, 1, 1), "won 0 of 4 comparisons by 10% or more."),
        ((0.5, 1, 2, 3), "won 2 of 4 comparisons by 10% or more and lost 1; it always won with 8"),
        ((2, 1, 2, 1), "it always won at depth 1."),
        ((2, 4, 2, 2), "more. At best it was 4.0 times as fast: 1 x 4 KiB at depth 32 within"),
    ],
)
def test_the_verdict_follows_the_figures(device, ratios, sentence):
    rows = []
    for shape, ratio in zip([(1, 1), (1, 32), (8, 1), (8, 32)], ratios, strict=True):
        rows += [(*shape, Via.OFFLOAD, 100 * ratio, 0), (*shape, Via.HOST, 100, 0)]
    assert sentence in chart.verdict(measured(device, *rows))


def test_one_way_alone_gets_no_verdict(device):
    run = measured(device, (1, 1, Via.OFFLOAD, 100, 0), (8, 1, Via.HOST, 1, 0))
    assert "does not say which is faster" in chart.verdict(run)


def test_a_busy_host_is_marked_unless_it_polls(device):
    run = measured(device, (1, 1, Via.OFFLOAD, 2 << 20, 0.5), (1, 1, Via.HOST, 1 << 20, 0.9))
    set_traits(device.transport, real=True)
    ((_, lines),) = chart.rows(run)
    assert [(share, cells[3]) for _, share, cells in lines] == [(1, "2.0 "), (0.5, "1.0*")]
    assert "This host was the limit at 1 point" in picture.draw(run, Provenance.of(device, []))
    set_traits(device.transport, busy_waits=True)
    assert "*" not in picture.draw(run, Provenance.of(device, []))


@pytest.mark.parametrize(("hmpre", "pci"), [(0, True), (16384, True), (16384, False)])
def test_a_missing_host_memory_buffer_is_named(device, hmpre, pci):
    run = measured(device, (1, 1, Via.OFFLOAD, 2 << 20, 0.5))
    set_traits(device.transport, resets_controller=pci)
    device.controller = device.controller.replace(hmpre=hmpre)
    assert any("Host Memory Buffer" in each for each in chart.warnings(run)) == bool(hmpre and pci)


def test_time_spent_asleep_while_polling_is_not_taken_off_the_cpu_time(nvmecopy, monkeypatch):
    # On a loaded host, the process loses the CPU between two looks at the clock.
    from nvmecopy.transport.tcp import stream

    ticks = itertools.count()
    monkeypatch.setattr(stream, "perf_counter", lambda: next(ticks))
    with serving() as server:
        results = nvmecopy(f"{QUICK} {server.url} --yes -o json").json["results"]
    assert next(ticks) > 0
    assert [item["cpu_seconds"] > 0 for item in results] == [True] * 4
