"""The engine keeps tasks in flight on any transport, and never loses track of a command."""

import threading

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.host.device import Device
from nvmecopy.host.engine.latencies import Latencies
from nvmecopy.host.engine.loop import Engine, Retry, RetryCancelled, Wait
from nvmecopy.transport.base import Request
from tests.host.helpers import Batching, Echo


@pytest.fixture(params=["threads", "batches"])
def engine(request):
    return Engine(Device(Echo() if request.param == "threads" else Batching(Echo())))


depths = pytest.mark.parametrize("depth", [1, 4])


def in_turn(sqe, results):
    response = yield Request(sqe)
    yield Wait.TURN
    results.append(response.data)


@depths
def test_each_task_gets_its_own_answers_and_turns_come_in_order(engine, depth):
    sent, results, observed = [b"%d" % n for n in range(50)], [], []
    engine.device.observers.append(lambda request, response: observed.append(response.data))
    engine.run((in_turn(sqe, results) for sqe in sent), depth)
    assert (results, sorted(observed), engine.latencies.count) == (sent, sorted(sent), 50)


@depths
def test_after_a_lost_command_only_earlier_tasks_get_their_turn(engine, depth):
    results, observed = [], {}
    engine.device.observers.append(lambda r, response: observed.update({r.sqe: response}))
    with pytest.raises(TransportError, match="was lost"):
        engine.run((in_turn(sqe, results) for sqe in [b"a", b"b", b"lost", *[b"c"] * 20]), depth)
    assert (results, observed[b"lost"]) == ([b"a", b"b"], None)


@depths
def test_an_error_in_the_stream_of_tasks_waits_for_those_in_flight(engine, depth):
    results = []

    def tasks():
        yield from (in_turn(sqe, results) for sqe in (b"a", b"b"))
        raise OSError("The input has gone.")

    with pytest.raises(OSError, match="has gone"):
        engine.run(tasks(), depth)
    assert results == [b"a", b"b"]


def test_batches_are_as_large_as_the_depth_allows():
    transport = Batching(Echo())
    Engine(Device(transport)).run((in_turn(b"x", []) for _ in range(20)), 100)
    assert (transport.batches[0], transport.deepest) == (8, 8)


def test_a_pause_holds_up_no_other_task_and_a_stop_cancels_it(engine):
    heard = []

    def patient(seconds):
        try:
            heard.append((yield Retry(Request(b"again"), seconds)).data)
            engine.stop.request()
        except RetryCancelled:
            heard.append("cancelled")

    def quick():
        heard.append((yield Request(b"quick")).data)

    engine.run([patient(3600), quick(), patient(0.001)], 2)
    assert (heard, engine.latencies.count) == ([b"quick", b"again", "cancelled"], 1)


def test_a_short_read_is_not_a_success(engine):
    def read():
        yield Request(b"four", read_length=5)

    with pytest.raises(TransportError, match="returned 4 of 5 bytes"):
        engine.run([read()], 1)


def test_depth_1_needs_no_thread():
    transport = Echo()
    Engine(Device(transport)).run([in_turn(b"a", [])], 1)
    assert transport.threads == {threading.current_thread()}


def test_without_threads_the_work_is_done_one_command_at_a_time(monkeypatch):
    start, allowed, said, results = threading.Thread.start, iter(range(2)), [], []

    def rationed(thread):
        if next(allowed, None) is None:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", rationed)
    Engine(Device(Echo()), said.append).run((in_turn(b"a", results) for _ in range(9)), 4)
    assert (len(results), "cannot start 4 threads" in said[0]) == (9, True)


def test_a_plug_in_that_raises_has_lost_its_command():
    transport = Echo()
    transport.execute = lambda request: 1 / 0
    with pytest.raises(TransportError, match="ZeroDivisionError") as caught:
        Engine(Device(transport)).run([in_turn(b"a", [])], 1)
    assert caught.value.sent


def test_commands_that_an_interrupt_abandons_do_not_answer_for_later_ones():
    device, results, observed = Device(Batching(Echo())), [], []
    device.observers.append(lambda request, response: observed.append(response))

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Engine(device).run((in_turn(b"old", []) for _ in range(9)), 5, interrupt)
    assert observed[3:] == [None, None]
    Engine(device).run((in_turn(b"new", results) for _ in range(4)), 1)
    assert results == [b"new"] * 4


def test_percentiles_are_within_a_percent():
    latencies = Latencies()
    for _ in range(5):
        latencies.add(microseconds / 1e6 for microseconds in range(1, 1001))
    expected = {"p50": 500e-6, "p90": 900e-6, "p99": 990e-6, "max": 1e-3}
    assert (latencies.count, latencies.percentiles()) == (5000, pytest.approx(expected, rel=0.011))


def test_an_observer_that_raises_halts_the_run(engine):
    observed = []
    engine.device.observers += [lambda request, _: observed.append(request), lambda *_: 1 / 0]
    with pytest.raises(ZeroDivisionError):
        engine.run((in_turn(b"a", []) for _ in range(50)), 4)
    assert len(observed) == 4


def test_an_exception_halts_its_own_run_and_no_later_one(engine):
    heard, results = [], []

    def patient():
        try:
            yield Retry(Request(b"again"), 3600)
        except RetryCancelled:
            heard.append(engine.halted)

    with pytest.raises(TransportError, match="was lost"):
        engine.run([patient(), in_turn(b"lost", results), in_turn(b"never", results)], 2)
    assert (heard, engine.halted, engine.stop.wanted) == ([True], False, False)
    engine.run([in_turn(b"later", results)], 1)
    assert results == [b"later"]


def test_a_run_within_a_run_is_refused(engine):
    def nested():
        Engine(engine.device).run([in_turn(b"b", [])], 1)

    with pytest.raises(RuntimeError, match="within another"):
        engine.run([in_turn(b"a", [])], 1, nested)
