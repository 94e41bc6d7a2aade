"""Whatever a plug-in raises, a half-written job ends with its account and exit code 3."""

import json
from importlib import metadata

import pytest

import nvmecopy as api
from nvmecopy.protocol.opcodes import Io

COPY = "copy mine: --range 0+4000 -d 5000 --yes --no-spot-check --queue-depth 2 -o json"
ERRORS = [
    OSError(5, "The bridge is gone"),
    api.InputError("The bridge is gone."),
    api.TransportError("The bridge is gone.", sent=False),
]


class Bridge(api.Transport, batches=True):
    """Carries commands out at once, but fails in one method from the third I/O command on."""

    name = "mine:"
    nsid = 1
    max_depth = 2
    broken = error = None

    def __init__(self, name, options):
        self.inner = api.open_device()
        self.ended = []
        self.count = 0

    def fail_in(self, method):
        if self.broken == method and self.count > 2:
            raise self.error

    def execute(self, request):
        self.fail_in("execute")
        return self.inner.execute(request)

    def submit(self, batch):
        for number, request in batch:
            self.ended.append((number, self.inner.execute(request)))
            self.count += 1
        self.fail_in("submit")

    def reap(self, seconds):
        self.fail_in("reap")
        ended, self.ended = self.ended, []
        if self.broken == "outcome" and self.count > 2:
            return [(number, self.error) for number, _ in ended]
        return ended

    def close(self):
        self.inner.close()


@pytest.fixture
def breaks(monkeypatch):
    entry = metadata.EntryPoint("mine", f"{__name__}:Bridge", "nvmecopy.transports")
    monkeypatch.setattr(metadata, "entry_points", lambda group: metadata.EntryPoints([entry]))

    def arrange(method, error):
        monkeypatch.setattr(Bridge, "broken", method)
        monkeypatch.setattr(Bridge, "error", error)

    return arrange


def blocks(extents):
    return sum(extent["count"] for extent in extents)


@pytest.mark.parametrize("error", ERRORS, ids=lambda error: type(error).__name__)
@pytest.mark.parametrize("method", ["submit", "reap"])
def test_no_written_block_of_a_copy_counts_as_untouched(nvmecopy, breaks, method, error):
    breaks(method, error)
    result = nvmecopy(COPY)
    failure = json.loads(result.out)["failure"]
    assert (result.code, "bridge is gone" in failure["message"]) == (3, True)
    assert blocks(failure["done"]) + blocks(failure["uncertain"]) == 4000
    assert blocks(failure["done"]) <= 2048


@pytest.mark.parametrize("method", ["submit", "reap", "outcome"])
@pytest.mark.parametrize("line", ["write mine: -d /dev/zero --yes", "read mine: -d /dev/null"])
def test_block_commands_say_how_far_they_got(nvmecopy, breaks, method, line):
    breaks(method, ERRORS[0])
    result = nvmecopy(f"{line} -s 0 --count 30000")
    assert result.code == 3 and "bridge is gone" in result.err
    assert ("Uncertain: " if "write" in line else "Not read: ") in result.err


def test_a_flush_that_raises_gives_the_account_too(nvmecopy, breaks, tmp_path):
    breaks("execute", ERRORS[0])
    result = nvmecopy(COPY, "--journal", tmp_path / "journal")
    assert (result.code, blocks(json.loads(result.out)["failure"]["untouched"])) == (3, 0)


def test_a_close_that_raises_too_does_not_cost_the_account(nvmecopy, breaks, monkeypatch):
    breaks("reap", ERRORS[0])
    monkeypatch.setattr(Bridge, "close", lambda self: (self.inner.close(), self.fail_in("reap")))
    with pytest.warns(UserWarning, match="could not be closed"):
        result = nvmecopy(COPY)
    assert (result.code, bool(json.loads(result.out)["failure"]["uncertain"])) == (3, True)


def test_an_execute_that_returns_nothing_gives_the_account(nvmecopy, breaks, monkeypatch):
    def execute(self, request):
        response = self.inner.execute(request)
        return None if request.sqe[0] == Io.COPY and not request.admin else response

    monkeypatch.delattr(Bridge, "_nvmecopy_batches")
    monkeypatch.setattr(Bridge, "execute", execute)
    result = nvmecopy(COPY)
    assert (result.code, bool(json.loads(result.out)["failure"]["uncertain"])) == (3, True)


def test_a_limit_that_a_plug_in_learns_from_its_first_command_is_kept(breaks, monkeypatch):
    def execute(self, request):
        self.max_transfer = 8192
        return self.inner.execute(request)

    monkeypatch.setattr(Bridge, "execute", execute)
    with api.open_device("mine:") as device:
        assert device.id_ctrl()["max_transfer"] == 8192
