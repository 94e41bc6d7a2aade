"""Reads are sent ahead and used in order, and none is lost track of."""

from unittest.mock import Mock

import pytest

from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.host.engine.queues import open_queue
from nvmecopy.host.engine.read_ahead import ReadAhead
from nvmecopy.transport.base import Request
from tests.host.helpers import Batching, Echo

SQES = [b"%d" % n for n in range(50)]


class Reader:
    """Notes what is used, and how the device's observers hear that each command ended."""

    def __init__(self, transport, depth=4):
        self.transport, self.depth, self.used, self.observed = transport, depth, [], []
        self.device = Device(transport)
        self.device.observers.append(lambda request, end: self.observed.append((request.sqe, end)))

    def run(self, sqes, then=lambda: None, read_length=0):
        def use(sqe, response):
            assert response.data == sqe
            self.used.append(sqe)
            then()

        with open_queue(self.transport, self.depth, print) as queue:
            self.reads = ReadAhead(self.device, queue, self.depth)
            self.reads.run(((sqe, Request(sqe, read_length=read_length)) for sqe in sqes), use)


@pytest.fixture(params=["serial", "threads", "batches"])
def reader(request):
    transport = Batching(Echo()) if request.param == "batches" else Echo()
    return Reader(transport, 1 if request.param == "serial" else 4)


def test_every_response_is_used_once_and_in_order(reader):
    reader.run(SQES)
    assert (reader.used, reader.reads.command_count) == (SQES, 50)
    assert sorted(sqe for sqe, _ in reader.observed) == sorted(SQES)


@pytest.mark.parametrize(("depth", "most_unused"), [(1, 1), (4, 8)])
def test_a_late_command_holds_back_only_so_many_results(depth, most_unused):
    reader, unused = Reader(Batching(Echo()), depth), []
    reader.run(SQES, lambda: unused.append(sum(reader.transport.batches) - len(reader.used) + 1))
    assert (reader.transport.deepest, max(unused)) == (depth, most_unused)


@pytest.mark.parametrize(("depth", "outstanding"), [(1, 0), (3, 3)])
def test_the_device_works_while_results_are_used_but_not_at_depth_1(depth, outstanding):
    reader, seen = Reader(Batching(Echo()), depth), []
    reader.run(SQES, lambda: seen.append(len(reader.transport.outstanding)))
    assert seen[0] == outstanding


def test_nothing_after_a_lost_command_is_used(reader):
    with pytest.raises(TransportError, match="was lost"):
        reader.run([b"a", b"b", b"lost", *SQES])
    assert reader.used == [b"a", b"b"] and (b"lost", None) in reader.observed
    assert len(reader.observed) == reader.reads.command_count <= 2 + 8


def test_a_success_without_all_its_data_is_an_error_in_its_turn(reader):
    with pytest.raises(TransportError, match="returned 1 of 2 bytes"):
        reader.run([b"aa", b"b", b"cc"], read_length=2)
    assert reader.used == [b"aa"]


def test_an_error_in_using_a_result_waits_for_those_in_flight(reader):
    with pytest.raises(OSError, match="disk is full"):
        reader.run(SQES, Mock(side_effect=OSError("The disk is full.")))
    assert reader.used == SQES[:1] and len(reader.observed) == reader.reads.command_count
    assert all(response for _, response in reader.observed)


def test_ctrl_c_abandons_those_in_flight_and_a_later_run_ignores_them():
    reader = Reader(Batching(Echo()), 3)
    with pytest.raises(KeyboardInterrupt):
        reader.run(SQES, Mock(side_effect=KeyboardInterrupt))
    assert [sqe for sqe, response in reader.observed if not response] == SQES[3:6]
    reader.run([b"a", b"b"])
    assert reader.used == [b"0", b"a", b"b"]


def test_a_batch_that_the_transport_refuses_is_not_counted_or_waited_for():
    reader = Reader(Batching(Echo()))
    reader.transport.submit = Mock(side_effect=InputError("It is too long."))
    with pytest.raises(InputError, match="too long"):
        reader.run(SQES)
    assert (reader.used, reader.reads.command_count) == ([], 0)
