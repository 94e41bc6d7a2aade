"""Threads that share a Device get right results or a clear refusal, and never hang."""

import threading
from concurrent.futures import Future

import pytest

import nvmecopy as api
from nvmecopy import Destination, Job, Range
from nvmecopy.host import ownership
from tests.transport.helpers import serving

LONG = Job(Destination(5000, nsid=1), [Range(0, 3000)])
IDENTIFY = api.Request(b"\x06" + bytes(39) + b"\x01" + bytes(23), admin=True, read_length=4096)


@pytest.fixture(params=["sim", "tcp"])
def device(request):
    with serving() as server:
        name = server.url if request.param == "tcp" else "sim:"
        with api.open_device(name, nsid=1) as opened:
            yield opened


def in_thread(function, *arguments, **keywords):
    """Start a call in a daemon thread, so that a hang fails its test and not the whole run."""
    future = Future()

    def call():
        try:
            future.set_result(function(*arguments, **keywords))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future


def once(function):
    """Return a progress callback that calls `function` the first time."""
    pending = [function]
    return lambda *_: pending and pending.pop()()


def test_four_copies_and_other_calls_at_once_are_all_right(device):
    source = device.read(0, 3000)
    places = [5000, 9000, 13000, 17000]
    jobs = [Job(Destination(slba), [Range(0, 3000)]) for slba in places]
    copies = [in_thread(api.run_copy, device, job, via="host", queue_depth=4) for job in jobs]
    read = in_thread(device.read, 0, 3000)
    plan = in_thread(api.plan_copy, device, LONG)
    nsids = in_thread(device.namespaces)
    identify = in_thread(device.execute, IDENTIFY)
    assert all(copy.result(30).ok for copy in copies)
    assert (read.result(30), plan.result(30).blocks_total) == (source, 3000)
    assert nsids.result(30) == device.namespaces() and identify.result(30).status.ok
    assert all(device.read(slba, 3000) == source for slba in places)


def test_a_copy_between_namespaces_keeps_cdfe_until_it_ends(device):
    """Unless it waits, the second copy finds CDFE set, and the first clears it under its feet."""
    jobs = [Job(Destination(slba, nsid=3), [Range(0, 3000, nsid=1)]) for slba in (5000, 9000)]
    second_began = threading.Event()
    second = []

    def second_progress():
        second_began.set()
        first.result(30)

    def first_progress():
        second.append(in_thread(api.run_copy, device, jobs[1], progress=once(second_progress)))
        second_began.wait(0.2)

    first = Future()
    first.set_result(api.run_copy(device, jobs[0], progress=once(first_progress)))
    assert second[0].result(30).ok
    assert device.read(9000, 3000, nsid=3)[0] == device.read(0, 3000)[0]


def test_close_waits_for_a_copy_and_later_calls_are_refused(device):
    closing = []
    progress = once(lambda: closing.append(in_thread(device.close)))
    assert api.run_copy(device, LONG, verify=True, progress=progress).verified
    closing[0].result(30)
    for call in (device.namespaces, lambda: device.read(0, 1), lambda: api.run_copy(device, LONG)):
        with pytest.raises(api.TransportError, match="has been closed") as caught:
            call()
        assert not caught.value.sent


def test_a_callback_may_look_but_can_neither_copy_nor_close(device):
    source = device.read(0, 8)

    def look():
        assert device.read(0, 8) == source and device.execute(IDENTIFY).status.ok
        assert 1 in device.namespaces() and api.plan_copy(device, LONG).blocks_total == 3000
        for call in (device.close, lambda: api.run_copy(device, LONG)):
            with pytest.raises(api.InputError, match="A progress callback cannot"):
                call()

    assert api.run_copy(device, LONG, verify=True, progress=lambda *_: look()).verified


def test_a_callback_that_waits_for_another_threads_call_does_not_hang(device, monkeypatch):
    monkeypatch.setattr(ownership, "LONGEST_CALLBACK", 0.01)
    errors = []
    progress = once(lambda: errors.append(in_thread(device.read, 0, 1).exception(30)))
    assert api.run_copy(device, LONG, progress=progress).ok
    assert isinstance(errors[0], api.InputError) and "may be waiting" in str(errors[0])
