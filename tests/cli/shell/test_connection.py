"""Which connection a line uses, and what is said when there is none."""

import os

import pytest

from nvmecopy.cli.render.output import Output
from nvmecopy.cli.shell.script import Script, run_script
from nvmecopy.cli.shell.state import Shell
from nvmecopy.host import device as host
from nvmecopy.transport.base import Options
from nvmecopy.transport.simulator import open_simulator
from tests.traits import set_traits


@pytest.mark.parametrize("line", ["sim show", "sim reset", "sim fault", "discover"])
def test_without_a_connection_every_command_says_so(nvmecopy, line):
    with Shell() as shell:
        result = nvmecopy(line, session=shell)
    assert result.code == 3
    assert "There is no connection. Use 'connect DEVICE'." in result.err


def test_format_warns_of_no_option_that_was_not_given(script):
    result = script("format -b 4096", "id-ns")
    assert "Warning" not in result.err
    assert "of 4096, no PI" in result.out


@pytest.mark.parametrize(("given", "used"), [(None, 600), (900, 900)])
def test_format_on_a_node_has_its_long_timeout(nvmecopy, tmp_path, monkeypatch, given, used):
    timeouts, image = [], tmp_path / "lab.img"
    nvmecopy("sim create", image)

    def open_node(name, options):
        transport = open_simulator(f"sim:{image}", options)
        transport.name = name
        set_traits(transport, real=True, kernel_node=True)
        timeouts.append(options.timeout)
        return transport

    monkeypatch.setattr(host, "open_transport", open_node)
    monkeypatch.setattr("nvmecopy.host.inventory.linux_control", lambda _: None)
    with Shell() as shell:
        shell.connect(Output(), os.devnull, 2, Options(given))
        assert run_script(Output(), shell, Script("", iter(["format -b 4096 --yes"]))) == 0
        assert (shell.formats[1], shell.formats[2]) == ("512, no PI", "4096, no PI")
    assert timeouts == [given, used]


def test_a_script_that_turns_unreadable_reports_the_lines_that_ran(script):
    result = script("flush", "write-zeroes", "\0", flags="-o json")
    assert (result.code, len(result.json["results"])) == (2, 2)
    assert "had run up to line 2" in result.json["failure"]["message"]


def test_an_interrupt_between_lines_reports_those_that_ran(capsys):
    def lines():
        yield "flush"
        raise KeyboardInterrupt

    with Shell() as shell:
        shell.connect(Output(), "sim:", None, Options())
        assert run_script(Output("json"), shell, Script("", lines())) == 130
    shown = capsys.readouterr()
    assert '"input": "flush"' in shown.out
    assert "Interrupted. The script had run up to line 1." in shown.err
