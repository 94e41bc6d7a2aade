"""Whatever a program passes to the API, or a device answers, an error is an NvmeCopyError."""

import inspect
import itertools
import random
import socket
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import pytest

import nvmecopy as api
from tests.helpers import ROOT

ODD = [
    None,
    -1,
    1 << 70,
    1.5,
    True,
    "",
    "x",
    "a\0b",
    "\ud800",
    b"x",
    [],
    [None],
    {1: 2},
    Path("\0"),
    object(),
]
JOB = api.Job(api.Destination(64), [api.Range(0, 8)])
FLUSH = api.Request(bytes([0, 0, 0, 0, 1]).ljust(64, b"\0"))
# A good value for each argument that has no default.
GOOD = {
    "slba": 0,
    "count": 1,
    "data": bytes(512),
    "destination": JOB.destination,
    "ranges": JOB.ranges,
    "job": JOB,
    "jobs": JOB,
    "request": FLUSH,
    "requests": [FLUSH],
    "source": "",
    "path": ROOT / "examples" / "ranges.yaml",
}
FUNCTIONS = [name for name in api.__all__ if inspect.isfunction(getattr(api, name))]
METHODS = [name for name, member in vars(api.Device).items() if callable(member) and name[0] != "_"]


@pytest.fixture
def device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # an odd value may be a good name for a journal
    with api.open_device() as opened:
        yield opened


def escapes(action, values=ODD):
    """Return the exceptions of other kinds that `action` raises for these values."""
    found = []
    for value in values:
        try:
            with suppress(api.NvmeCopyError):
                result = action(value)
                if isinstance(result, AbstractContextManager):
                    with result:
                        pass
                elif isinstance(result, Iterator):
                    list(result)
        except Exception as error:
            found.append(f"{value!r}: {error!r}")
    return found


def with_each_argument_odd(function, device, then=lambda result: result):
    parameters = inspect.signature(function).parameters
    known = GOOD | {"device": device}
    good = {name: known[name] for name, each in parameters.items() if each.default is each.empty}
    found = {
        name: escapes(lambda value, name=name: then(function(**good | {name: value})))
        for name in parameters
    }
    return {name: errors for name, errors in found.items() if errors}


def test_every_public_exception_class_derives_from_the_base():
    classes = [each for name in api.__all__ if inspect.isclass(each := getattr(api, name))]
    errors = [each for each in classes if issubclass(each, BaseException)]
    assert errors
    assert all(issubclass(each, api.NvmeCopyError) for each in errors)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_odd_arguments_of_a_function(device, name):
    assert with_each_argument_odd(getattr(api, name), device) == {}


@pytest.mark.parametrize("name", METHODS)
def test_odd_arguments_of_a_method(device, name):
    if name == "cdfe":  # its arguments have no names
        assert escapes(device.cdfe) == []
    else:
        assert with_each_argument_odd(getattr(device, name), device) == {}


@pytest.mark.parametrize(
    ("kind", "job_of"),
    [
        (api.Job, lambda job: job),
        (api.Range, lambda source: api.Job(JOB.destination, [source])),
        (api.Destination, lambda destination: api.Job(destination, JOB.ranges)),
    ],
)
def test_odd_fields_of_a_job(device, kind, job_of):
    def use(value):
        api.run_copy(device, job_of(value))
        device.build_copy(job_of(value))

    assert with_each_argument_odd(kind, device, use) == {}


@pytest.mark.parametrize("field", api.Request._fields)
def test_odd_fields_of_a_request(device, field):
    requests = [FLUSH._replace(**{field: value}) for value in ODD]
    assert escapes(device.execute, requests) == []
    assert escapes(device.execute_all, [[each] for each in requests]) == []


@pytest.mark.parametrize("field", api.Options._fields)
def test_odd_fields_of_options(field):
    # The test's own socket is bound and does not listen, so a connection is refused at once.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        name = f"tcp://127.0.0.1:{closed.getsockname()[1]}/nqn.2026-01.test:none"
        options = [api.Options(**{field: value}) for value in ODD]
        assert escapes(lambda each: api.open_device(name, options=each), options) == []


def spoilt(response, how, chance):
    if how == "raises":
        raise OSError("unplugged")
    data = bytearray(response.data)
    if how == "noise":
        for _ in range(min(len(data), 40)):
            data[chance.randrange(min(len(data), 600))] = chance.randrange(256)
    answers = {
        "fails": api.Response(api.Status(0x6, dnr=True)),
        "short": response._replace(data=response.data[:5], metadata=b""),
        "zeros": response._replace(data=bytes(len(data))),
        "ones": response._replace(data=b"\xff" * len(data)),
        "noise": response._replace(data=bytes(data)),
    }
    return answers[how]


@pytest.mark.parametrize("how", ["raises", "fails", "short", "zeros", "ones", "noise"])
def test_a_device_that_spoils_one_answer(device, monkeypatch, how):
    transport = device._device.transport
    execute = transport.execute
    calls = [
        device.namespaces,
        device.id_ctrl,
        device.id_ns,
        lambda: device.read(0, 1),
        lambda: device.write(0, bytes(512)),
        lambda: api.run_copy(device, JOB, verify=True, spot_check=True),
    ]

    def spoil_answer(number):
        """Make the calls, and spoil the answer that has this number in each."""

        def answer(request):
            response = execute(request)
            if next(numbers) != number:
                return response
            return spoilt(response, how, random.Random(number))

        monkeypatch.setattr(transport, "execute", answer)
        for call in calls:
            numbers = itertools.count()
            with suppress(api.NvmeCopyError):
                call()

    assert escapes(spoil_answer, range(16)) == []
