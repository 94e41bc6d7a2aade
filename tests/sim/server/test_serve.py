"""The command `sim serve`."""

import signal

import pytest

from nvmecopy.cli.commands.sim import serve
from nvmecopy.cli.render.output import Output
from nvmecopy.transport.tcp.address import parse_url
from tests.transport.helpers import serving, serving_apart


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_an_image_is_served_logged_and_keeps_what_was_written(nvmecopy, tmp_path, stop):
    image = tmp_path / "lab.img"
    nvmecopy("sim create", image)
    with serving_apart(image, "--nqn", "nqn.lab", "--allow-host", "nqn.me", "-v") as server:
        url = server.first_line
        port = parse_url(url).port
        assert url == f"tcp://127.0.0.1:{port}/nqn.lab"
        assert server.stdout.readline() == (
            f"nvme connect -t tcp -a 127.0.0.1 -s {port} -n nqn.lab -q nqn.me\n"
        )
        assert nvmecopy(f"copy {url} -n 1 --range 7+2 --sdlba 9000 --hostnqn nqn.me").code == 0
        server.send_signal(stop)
        log = server.stderr.read()
        assert server.wait() == (0 if stop == signal.SIGTERM else -stop)
    assert "ctrl 1 q1 Copy ns 1 7+2 to 9000: ok\n" in log
    assert "Warning" not in log
    assert nvmecopy(f"read sim:{image} -s 9000").raw.startswith(b"ns0001 lba %020d" % 7)


def test_an_address_beyond_loopback_brings_a_warning(capsys):
    with serving(nqn="a b") as server:
        server.fabric.ports = [4420]
        serve._announce(Output(), "0.0.0.0", server.fabric)
    out, err = capsys.readouterr()
    assert "no authentication" in err
    assert out.splitlines() == [
        "tcp://127.0.0.1:4420/a%20b",
        "nvme connect -t tcp -a 127.0.0.1 -s 4420 -n 'a b'",
    ]


def test_a_port_in_use_is_explained(nvmecopy):
    with serving() as first:
        result = nvmecopy(f"sim serve --port {first.port}")
    assert (result.code, "--port 0" in result.err) == (3, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--nqn nqn.2014-08.org.nvmexpress.discovery", "discovery subsystem"),
        ("--nqn ''", "--nqn"),
        ("--allow-host ''", "--allow-host"),
        ("--dhchap-hash sha384", "Add --dhchap-secret"),
        ("--tls-compat", "Add --tls-key"),
        ("--listen ''", "--listen"),
        ("/dev/nvme0", "not a simulator"),
    ],
)
def test_bad_arguments_are_refused_before_listening(nvmecopy, arguments, words):
    result = nvmecopy(f"sim serve --port 0 {arguments}")
    assert (result.code, words in result.err) == (2, True)
