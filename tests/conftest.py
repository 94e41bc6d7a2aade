import io
import os
import shlex
import signal
import socket
import sys
import uuid

import pytest
from hypothesis import HealthCheck, settings

from nvmecopy.cli.main import run
from nvmecopy.host.device import Device
from tests.helpers import Result

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=2000)
settings.load_profile("quick")


def pytest_configure():
    # A background job starts with Ctrl-C ignored, and so would every process that a test starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Nor may a test, or a process that it starts, take names and keys from the real /etc/nvme.
    os.environ["NVMECOPY_NVME_DIR"] = os.devnull


def pytest_addoption(parser):
    parser.addoption("--vm", action="store_true", help="also run the tests that boot a guest")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--vm"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("vm")])
        items[:] = [item for item in items if not item.get_closest_marker("vm")]


@pytest.fixture(autouse=True)
def _no_real_device(monkeypatch):
    """A developer's default device must never be a test's target, nor their keys be used."""
    for name in ("DEVICE", "DHCHAP_SECRET", "DHCHAP_CTRL_SECRET", "TLS_KEY"):
        monkeypatch.delenv(f"NVMECOPY_{name}", raising=False)


@pytest.fixture(autouse=True, scope="session")
def _no_real_state(tmp_path_factory):
    """Nothing reaches a developer's own register of moves, not even a module's fixture."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True)
def _fresh_state(_no_real_state, monkeypatch):
    """No test meets the moves of another, which may have used a simulator of the same identity."""
    monkeypatch.setenv(
        "XDG_STATE_HOME", os.path.join(os.environ["XDG_STATE_HOME"], uuid.uuid4().hex)
    )


@pytest.fixture(autouse=True)
def _no_real_target(monkeypatch):
    """A test reaches only servers of its own, which are on loopback and have no fixed port."""
    connect = socket.create_connection

    def checked(address, *arguments, **settings):
        host, port = address
        if host not in ("127.0.0.1", "::1", "localhost") or port < 1024 or port in (4420, 8009):
            pytest.fail(f"the test tried to reach {host}, port {port}")
        return connect(address, *arguments, **settings)

    monkeypatch.setattr(socket, "create_connection", checked)


@pytest.fixture
def nvmecopy(monkeypatch):
    """Runs a command line in this process: nvmecopy("copy --range 0+8 -d 64", path, stdin=b"")."""

    def invoke(line, *more, stdin=b"", session=None):
        streams = {
            name: io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", write_through=True)
            for name, content in (("stdin", stdin), ("stdout", b""), ("stderr", b""))
        }
        with monkeypatch.context() as patch:
            for name, stream in streams.items():
                patch.setattr(sys, name, stream)
            code = run([*shlex.split(line), *map(str, more)], session)
        out, err = (streams[name].buffer.getvalue() for name in ("stdout", "stderr"))
        return Result(code, out, err.decode())

    return invoke


@pytest.fixture
def device():
    """The default simulator."""
    with Device.open("sim:") as opened:
        yield opened
