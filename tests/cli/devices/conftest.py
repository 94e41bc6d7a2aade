import io
from contextlib import ExitStack

import pytest

from nvmecopy.cli.framework.session import Session
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import is_survey_read
from nvmecopy.protocol.opcodes import Admin


class Bench:
    """Runs command lines on one open simulator, whose answers a test can rewrite."""

    def __init__(self, nvmecopy, device):
        self.device = device
        self.requests = []
        self.tamper = lambda request, response: response
        self._nvmecopy, self._session = nvmecopy, Session()
        self._session.device, self._session.prompts = device, False
        self._execute, device.transport.execute = device.transport.execute, self._relay

    def __call__(self, line, *more):
        return self._nvmecopy(line, *more, session=self._session)

    def ok(self, line, *more):
        result = self(line, *more)
        assert result.code == 0, result.err
        return result

    @property
    def io(self):
        return [request for request in self.requests if not request.admin]

    def blocks(self, nsid, slba, count):
        return read_blocks(self.device, self.device.namespace(nsid), slba, count)

    def inject(self, fault):
        self.device.transport.subsystem.inject(fault)

    def patch_identify(self, cns, offset, raw, nsid=None):
        earlier = self.tamper

        def tamper(request, response):
            response, sqe = earlier(request, response), request.sqe
            wanted = request.admin and (sqe[0], sqe[40]) == (Admin.IDENTIFY, cns)
            if not wanted or nsid not in (None, sqe[4]):
                return response
            data = response.data
            return response._replace(data=data[:offset] + raw + data[offset + len(raw) :])

        self.tamper = tamper

    def _relay(self, request):
        if not request.admin and is_survey_read(request.sqe):
            return self._execute(request)
        self.requests.append(request)
        return self.tamper(request, self._execute(request))


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bench_of(nvmecopy, tmp_path):
    """A bench on the simulator of this YAML profile."""
    with ExitStack() as stack:

        def make(profile):
            (tmp_path / "profile.yaml").write_text(profile)
            return Bench(nvmecopy, stack.enter_context(Device.open("sim:profile.yaml")))

        yield make


@pytest.fixture
def bench(nvmecopy, device):
    return Bench(nvmecopy, device)


@pytest.fixture
def on_terminal(monkeypatch):
    """Runs a command line with every stream a terminal. Returns the code and what was shown."""
    from nvmecopy.cli.main import run

    class Screen(io.BytesIO):
        def isatty(self):
            return True

    def invoke(line, *, typed="", device=None):
        screen, session = Screen(), Session()
        session.device = device
        shown = io.TextIOWrapper(screen, encoding="utf-8", write_through=True)
        with monkeypatch.context() as patch:
            patch.setenv("NO_COLOR", "1")
            patch.setenv("TERM", "dumb")
            patch.setenv("COLUMNS", "80")
            patch.setattr("sys.stdin", io.TextIOWrapper(Screen(typed.encode())))
            patch.setattr("sys.stdout", shown)
            patch.setattr("sys.stderr", shown)
            code = run(line.split(), session)
        return code, screen.getvalue().decode()

    return invoke
