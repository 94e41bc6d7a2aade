"""`--report` and the provenance, and the page as a browser shows it."""

import json
import os
import platform
import re
from datetime import UTC, datetime
from xml.etree import ElementTree

import pytest

from nvmecopy import __version__
from nvmecopy.cli.report import files
from nvmecopy.host.provenance import Provenance
from nvmecopy.sim.faults.triggers import Fault
from tests.cli.browser import chromium
from tests.transport.helpers import secured

SECRET = "DHHC-1:00:ia6zGodOr4SEG0Zzaw398rpY0wqipUWj4jWjUh4HWUz6aQ2n:"
MARKUP = "<img src=x onerror=alert(1)></title>&lt;"
LINES = {
    "conform": "conform -k data/one-block/ns1",
    "bench": "bench --scratch 1:0+512 --blocks 8 --ranges 1,200 --queue-depth 1 --seconds 0.001",
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as opened:
        yield opened


@pytest.mark.parametrize("command", LINES)
def test_every_output_names_the_drive_the_host_and_the_run(nvmecopy, tmp_path, command):
    (tmp_path / "d.yaml").write_text("{model: Example SSD, serial: S123, firmware: FW9}")
    line = f"{LINES[command]} sim:d.yaml --report a.json --report b.XML --report c.html"
    before = datetime.now(UTC).replace(microsecond=0)
    text = nvmecopy(line).out
    provenance = json.loads((tmp_path / "a.json").read_text())["provenance"]
    time = provenance.pop("time")
    assert before <= datetime.fromisoformat(time) <= datetime.now(UTC)
    assert provenance.pop("arguments") == line.split()
    assert provenance == {
        "device": "sim:d.yaml",
        "model": "Example SSD",
        "serial": "S123",
        "firmware": "FW9",
        "transport": "sim",
        "kernel": f"{platform.system()} {platform.release()}",
        "version": __version__,
    }
    properties = ElementTree.parse(tmp_path / "b.XML").findall("testsuite/properties/property")
    assert {each.get("name"): each.get("value") for each in properties} == provenance | {
        "time": time,
        "arguments": f"nvmecopy {line}",
    }
    for shown in (text, (tmp_path / "c.html").read_text()):
        shown = re.sub(r" \\\n +", " ", shown)  # a long command is continued on further lines
    assert all(value in shown for value in (*provenance.values(), time, line))


@pytest.mark.parametrize("command", LINES)
def test_the_json_file_is_what_json_output_prints(nvmecopy, tmp_path, command):
    printed = nvmecopy(f"{LINES[command]} -o json --report a.json")
    assert (tmp_path / "a.json").read_bytes() == printed.raw


def test_junit_has_a_case_for_each_point_of_a_benchmark(nvmecopy, tmp_path):
    nvmecopy(f"{LINES['bench']} --report a.xml")
    suite = ElementTree.parse(tmp_path / "a.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "skipped", "errors")] == ["4", "2", "0"]
    assert suite.find("testcase").get("name") == "Copy of 1 x 4 KiB at depth 1"


def test_no_output_holds_a_secret(nvmecopy, tmp_path):
    with secured(host=SECRET) as server:
        server.fabric.subsystem.inject(Fault("corrupt", times=None))
        line = f"{LINES['conform']} {server.url} --scratch 1:0+256 --yes --dhchap-secret {SECRET}"
        result = nvmecopy(f"{line} --report a.json --report a.xml --report a.html --scripts .")
    outputs = [result.out, *(path.read_text() for path in tmp_path.iterdir())]
    assert (result.code, len(outputs)) == (1, 6)
    assert not any(SECRET[10:30] in output for output in outputs)
    assert all("--dhchap-secret" in output for output in outputs)


@pytest.mark.parametrize(
    ("given", "recorded"),
    [
        ("--dhchap-secret damaged", "--dhchap-secret <hidden>"),
        ("--kxchap-ctrl-secret=short", "--kxchap-ctrl-secret=<hidden>"),
        ("--tls-key @key.txt -k a", "--tls-key @key.txt -k a"),
        (f"--hostnqn {SECRET}", "--hostnqn <hidden>"),
    ],
)
def test_a_secret_is_hidden_however_it_looks(device, given, recorded):
    assert Provenance.of(device, given.split()).arguments == tuple(recorded.split())


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.txt", "End the name with .json, .xml or .html"),
        ("-", "End the name with"),
        ("lab.json", "holds the device"),
        ("link.html", "holds the device"),
        ("other.json", "may hold a disk"),
        ("blank.xml", "may hold a disk"),
        ("node.json", "not a regular file"),
        ("folder.html", "not a regular file"),
        ("missing/a.json", "folder is missing"),
        ("base.json", "is also an input"),
    ],
)
def test_a_report_replaces_no_device_and_no_input(nvmecopy, tmp_path, name, words):
    nvmecopy("sim create lab.json")
    nvmecopy("sim create other.json")
    (tmp_path / "blank.xml").write_bytes(bytes(4096))
    (tmp_path / "base.json").write_text('{"cases": [{"name": "a", "result": "skip"}]}')
    (tmp_path / "link.html").symlink_to("lab.json")
    (tmp_path / "node.json").symlink_to(os.devnull)
    (tmp_path / "folder.html").mkdir()
    result = nvmecopy(
        f"{LINES['conform']} sim:lab.json --scratch 1:0+256 --baseline base.json --report {name}"
    )
    assert (result.code, words in result.err) == (2, True), result.err
    assert nvmecopy("read sim:lab.json -n 1 -s 72").raw.startswith(b"ns0001 lba")


def test_an_earlier_report_is_replaced_however_it_was_saved(nvmecopy, tmp_path):
    (tmp_path / "a.json").write_text('{"ok": false}', "utf-16")
    nvmecopy(f"{LINES['conform']} --report a.json")
    assert json.loads((tmp_path / "a.json").read_text())["ok"]


def test_a_report_that_cannot_be_saved_costs_no_other_output(nvmecopy, tmp_path, monkeypatch):
    def replacing(path, real=files.replacing):
        if path == "a.json":
            raise OSError(28, "No space left on device")
        return real(path)

    monkeypatch.setattr(files, "replacing", replacing)
    result = nvmecopy(f"{LINES['conform']} --report a.json --report b.json")
    assert (result.code, "a.json: cannot write it: No space" in result.err) == (3, True)
    assert ("total" in result.out, (tmp_path / "b.json").exists()) == (True, True)


class TestPage:
    CHOSEN = "-k data/order/ns1/0h -k data/one-block/ns1 -k status/dnr -k overlap/identical/ns1/2h"

    @pytest.fixture
    def page(self, nvmecopy, tmp_path):
        """A run on a drive with markup for a name, which has become worse since the baseline."""
        for name, lies in (("old", "no-dnr"), ("new", "no-dnr, drops-last-range")):
            (tmp_path / f"{name}.yaml").write_text(f"{{model: '{MARKUP}', lies: [{lies}]}}")
        nvmecopy(f"conform sim:old.yaml {self.CHOSEN} --report old.json")
        nvmecopy(f"conform sim:new.yaml {self.CHOSEN} --baseline old.json --report page.html")
        return tmp_path / "page.html"

    def test_the_verdict_comes_first_and_then_the_failures(self, browser, page):
        browser.open(page)
        assert browser.each("h1, h2") == [
            "Worse than the baseline",
            "Failures",
            "Warnings",
            "Coverage by proposal",
            "Changes against the baseline",
            "Results by family",
        ]
        assert browser.each("h1", "getComputedStyle(e).color") == ["rgb(192, 48, 43)"]
        shown = browser.evaluate("document.body.innerText")
        assert "nvmecopy conform sim:new.yaml --case=data/order/ns1/0h" in shown
        assert "New failure\tdata/order/ns1/0h" in shown
        assert "TP4065a, Simple Copy\t1\t1\t1\t-" in shown
        assert "TP4130a, Cross-namespace Copy\t2\t-\t-\t-" in shown

    def test_a_click_shows_the_script_as_it_would_be_saved(self, nvmecopy, browser, page):
        browser.open(page)
        assert "reproduce() {" not in browser.evaluate("document.body.innerText")
        browser.click("details.fail details summary")
        (shown,) = browser.each("details.fail details pre")
        nvmecopy("conform sim:new.yaml --case data/order/ns1/0h --scripts .")
        saved = page.with_name("data_order_ns1_0h.sh").read_text()
        assert shown.partition("reproduce() {")[2] == saved.partition("reproduce() {")[2] != ""

    def test_a_drives_text_stays_text_and_nothing_is_loaded(self, browser, page):
        browser.open(page)
        assert browser.each("header dd")[0].startswith(f"{MARKUP}, serial ")
        assert MARKUP in browser.evaluate("document.title")
        assert browser.each("img, script, link, iframe, [src], [onerror]") == []
        assert browser.evaluate("performance.getEntriesByType('resource').length") == 0
        targets = browser.each(
            "a", "document.querySelector(e.getAttribute('href') + ' h2').innerText"
        )
        assert targets == browser.each("h2")

    def test_it_fits_a_narrow_window(self, browser, page):
        browser.open(page, width=400)
        browser.each("details", "e.open = true")
        assert browser.evaluate("document.documentElement.scrollWidth") <= 400

    def test_a_benchmarks_bars_are_as_long_as_its_figures(self, nvmecopy, browser, tmp_path):
        results = nvmecopy(f"{LINES['bench']} --report page.html -o json").json["results"]
        browser.open(tmp_path / "page.html")
        shares = browser.each(".bar span", "e.offsetWidth / e.parentElement.offsetWidth")
        rates = [result["bytes_per_second"] for result in results]
        assert shares == pytest.approx([rate / max(rates) for rate in rates], abs=0.02)
        assert browser.each("h2") == ["Within namespace 1", "Left out"]
