"""LBAFEE off, write protection, unreadable sources and reservations, and putting each back."""

import signal

import pytest

from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.commands.io import Read
from nvmecopy.protocol.commands.reservations import (
    ReservationKeys,
    ReservationRegister,
    ReservationReport,
    ReservationStatus,
)
from tests.conform.helpers import Wrapper, answer, conform, failures, flaws, named, opened, turning

FAMILIES = ("lbafee", "protect", "unreadable", "reservation")


def state(device):
    protection = GetFeatures(fid=Feature.NAMESPACE_WRITE_PROTECTION, nsid=1)
    report = device.require(ReservationReport(nsid=1, numd=15, eds=True), read=64).data
    return (
        device.behavior(),
        device.require(protection).dw0,
        ReservationStatus.decode(report).regctl,
        device.send(Read(nsid=1, slba=66), read=512).status.code,
    )


def test_the_simulator_passes_and_ends_as_it_began(device):
    before = state(device)
    report = conform(device, *FAMILIES, disruptive=True)
    assert flaws(report) == {}
    assert {each.status for each in report.results} == {0, 0x00B, 0x020, 0x281}
    assert state(device) == before


@pytest.mark.parametrize("case", ["lbafee/off/ns5/3h", "protect/", "unreadable/", "reservation/"])
def test_two_interrupts_during_the_copy_leave_nothing_behind(case):
    def interrupted(c, copy, ranges):
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)

    with opened(lambda inner: Wrapper(inner, interrupted)) as device:
        before = state(device)
        assert conform(device, case, disruptive=True).interrupted
        assert state(device) == before


@pytest.mark.parametrize(
    ("case", "status"), [("protect/destination/ns1/0h", 0x020), ("unreadable/*/0h/range0", 0x281)]
)
def test_a_wrong_status_fails(case, status):
    with opened(
        lambda inner: Wrapper(inner, lambda *args: turning(*args, status, 0x182))
    ) as device:
        assert len(failures(conform(device, case, disruptive=True))) == 1


def test_lbafee_stays_on_while_a_namespace_without_scratch_needs_it(device):
    report = conform(device, "lbafee/off/ns5/1h", scratch=["5:0+256"])
    assert "namespace 6" in named(report, "skip")["lbafee/off/ns5/1h"].observed


def test_a_namespace_with_a_registered_host_is_not_reserved(device):
    device.require(ReservationRegister(nsid=1), bytes(ReservationKeys(other=7)))
    (result,) = conform(device, "reservation/holder/ns1/0h", disruptive=True).results
    assert (result.result, "no registered host" in result.observed) == ("skip", True)
    assert state(device)[2] == 1


class StuckProtection(Wrapper):
    """Ignores Set Features for write protection with the value `ignored`, and gives `status`."""

    ignored, status = 0, 0x10E

    def execute(self, sqe, *, admin, **rest):
        command = SetFeatures.decode(sqe)
        if admin and sqe[0] == 0x09 and (command.fid, command.cdw11) == (0x84, self.ignored):
            return answer(self.status)
        return super().execute(sqe, admin=admin, **rest)


def test_a_condition_that_cannot_be_undone_ends_the_run_and_says_how_to_undo_it():
    with opened(StuckProtection) as device:
        report = conform(device, "protect/", "unreadable/", disruptive=True)
    assert [each.result for each in report.results] == ["skip"]
    assert "could not undo the write protection of namespace 1" in report.troubles[0]
    assert "--cdw10=0x84" in report.undo.flags
    assert not report.ok


def test_copy_is_not_blamed_for_a_condition_that_write_does_not_meet_either():
    class Unprotected(StuckProtection):
        ignored, status = 1, 0

    with opened(Unprotected) as device:
        (result,) = conform(device, "protect/destination/ns1/0h", disruptive=True).results
    assert (result.result, "plain Read or Write" in result.observed) == ("skip", True)


def test_no_number_of_interrupts_stops_the_putting_back():
    class Impatient(Wrapper):
        """From the first Copy on, each Set Features meets a Ctrl-C before it is sent."""

        impatient = False

        def execute(self, sqe, *, admin, **rest):
            self.impatient |= not admin and sqe[0] == 0x19
            if self.impatient and sqe[0] == (0x09 if admin else 0x19):
                signal.raise_signal(signal.SIGINT)
            return super().execute(sqe, admin=admin, **rest)

    with opened(Impatient) as device:
        before = state(device)
        report = conform(device, "protect/destination/ns1/2h", disruptive=True)
        assert (report.interrupted, report.troubles) == (True, [])
        assert state(device) == before
