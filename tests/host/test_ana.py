"""Paths that do not reach a namespace, through a simulator with three portals."""

from contextlib import ExitStack

import pytest

from nvmecopy.host.device import Device
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.opcodes import Io
from nvmecopy.sim.server.listener import Server
from tests.host.helpers import Heard, data, spans
from tests.host.move.helpers import prepare, shift
from tests.protocol.helpers import SECRETS
from tests.transport.helpers import secured

COPY = "copy -n 2 --range 1:0+8 --sdlba 5000"


@pytest.fixture
def target(tmp_path, monkeypatch):
    monkeypatch.setenv("NVMECOPY_DHCHAP_SECRET", SECRETS[0])
    (tmp_path / "ana.yaml").write_text("ana: []\nanatt: 1\n")
    with secured(SECRETS[0], name=tmp_path / "ana.yaml") as first, ExitStack() as stack:
        others = [stack.enter_context(Server(first.fabric, "127.0.0.1", 0)) for _ in range(2)]
        first.urls = [first.url.replace(str(first.port), str(s.port)) for s in (first, *others)]
        first.set_ana = first.fabric.subsystem.set_ana
        monkeypatch.setattr(commands, "DISCOVERY_PORT", first.port)  # 8009 is not this test's
        yield first


def said(result):
    return " ".join(result.err.split())


@pytest.mark.parametrize("state", ["inaccessible", "persistent-loss"])
@pytest.mark.parametrize("nsid", [1, 2], ids=["source", "destination"])
def test_a_closed_path_is_refused_and_the_open_ones_are_named(nvmecopy, target, nsid, state):
    target.set_ana(state, nsid, port=1)
    target.set_ana("non-optimized", 1, port=2)
    result = nvmecopy(COPY, target.url)
    assert result.code == 2
    assert said(result).endswith(
        f"does not reach namespace {nsid}: the ANA state is {state}. Use a portal that serves "
        f"namespaces 1, 2: {target.urls[2]} (optimized) {target.urls[1]} (non-optimized)"
    )
    assert nvmecopy(COPY, target.urls[1]).code == 0


def test_a_portal_that_serves_only_one_of_the_namespaces_is_not_named(nvmecopy, target):
    target.set_ana("inaccessible", 1)
    assert "No other path to namespaces 1, 2 was found" in said(nvmecopy(COPY, target.url))
    assert nvmecopy("copy -n 2 --range 0+8 --sdlba 5000", target.url).code == 0


def test_namespaces_on_two_gateways_are_named_with_their_portals(nvmecopy, target):
    target.set_ana("inaccessible", 1)
    target.set_ana("inaccessible", 2)
    target.set_ana("optimized", 1, port=1)
    target.set_ana("optimized", 2, port=3)
    words = said(nvmecopy(COPY, target.url))
    assert "No one portal serves namespaces 1, 2." in words
    assert words.endswith(f"{target.urls[0]} (namespace 1) {target.urls[2]} (namespace 2)")


def test_a_raw_copy_gets_the_controllers_own_answer(nvmecopy, target):
    target.set_ana("inaccessible")
    result = nvmecopy("copy -n 1 --raw --slbs 0 --blocks 0 --sdlba 9 -o json", target.url)
    assert result.json["failure"]["status"] == 0x302


def test_a_transition_is_waited_out_for_anatt_and_no_longer(nvmecopy, target):
    target.set_ana("optimized", transition_ms=400)
    assert nvmecopy(COPY, target.url).code == 0
    target.set_ana("change", port=1)
    result = nvmecopy(COPY, target.url)
    assert (result.code, "still changing after ANATT, 1 s" in said(result)) == (2, True)
    assert "Waiting up to 1 s" in said(result)


@pytest.mark.parametrize(
    "line",
    [
        "write-zeroes -n 1 --count 8",
        "deallocate -n 1 -s 0 --count 8",
        "flush -n 1",
        "format -n 1 --yes",
        "format -n 0xffffffff --yes",
        "zns reset-zone -n 7 -s 0",
        "move -n 1 --range 0+64 --sdlba 8 --journal {folder}/journal",
        "conform --scratch 1:0+4096 --yes",
        "bench --scratch 1:0+4096 --yes",
    ],
)
def test_every_command_that_writes_is_refused(nvmecopy, target, tmp_path, line):
    target.set_ana("inaccessible", port=1)
    result = nvmecopy(line.format(folder=tmp_path), target.url)
    assert (result.code, target.urls[1] in result.err) == (2, True), result.err


@pytest.mark.parametrize("command", ["list", "caps"])
def test_list_and_caps_show_the_states(nvmecopy, target, command):
    def states(device):
        document = nvmecopy(f"{command} -o json", device).json
        return [each["ana_state"] for each in document.get("devices", [document])[0]["namespaces"]]

    target.set_ana("inaccessible", 2, port=1)
    assert states(target.url)[:3] == ["optimized", "inaccessible", "optimized"]
    assert "inaccessible" in nvmecopy(command, target.url).out
    assert set(states("sim:")) == {None}
    assert "ANA" not in nvmecopy(command, "sim:").out


@pytest.mark.parametrize("state", ["inaccessible", "change"])
def test_a_move_whose_path_closes_between_steps_resumes_on_another(target, state, tmp_path):
    job, heard = shift(100, 60, 120), Heard()

    def close_after_a_flush(request, _):
        if not request.admin and request.sqe[0] == Io.FLUSH:
            target.set_ana(state, port=1)

    with Device.open(target.url) as first, Device.open(target.urls[1]) as second:
        original = data(second, 100, 60)
        first.observers.append(close_after_a_flush)
        failure = prepare(first, job, tmp_path / "j", heard).execute().failure
        assert (spans(failure.done), spans(failure.uncertain)) == ([(160, 20)], [])
        assert target.urls[1] in failure.message
        assert any("Waiting" in text for text in heard.said) == (state == "change")
        assert prepare(second, job, tmp_path / "j", resume=True).execute().ok
        assert data(second, 120, 60) == original
