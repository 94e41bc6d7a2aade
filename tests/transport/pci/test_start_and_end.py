"""A controller that is slow to start, or that does not shut down. Time is simulated."""

import pytest

from nvmecopy import open_device
from nvmecopy.errors import TransportError
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.subsystem import open_subsystem
from nvmecopy.transport.base import Request
from tests.transport.pci.fake_function import CC, CSTS, FakeFunction

NAME = "pci:0000:01:00.0"
CAP_LOW, CAP_HIGH, CRTO = 0, 4, 0x68
CRWMS = 1 << 59 - 32
READ = Request(bytes(Read(nsid=1)), read_length=512)


class Clock:
    now = 0.0

    def monotonic(self):
        self.now += 1e-4
        return self.now

    def sleep(self, seconds):
        self.now += max(seconds, 0.02)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in ("driver", "pci.controller"):
        monkeypatch.setattr(f"nvmecopy.transport.{module}.time", clock)
    return clock


@pytest.fixture
def function(clock, monkeypatch):
    """CAP.TO is 0.5 s. The command line reaches it as NAME."""
    with open_subsystem("") as subsystem:
        function = FakeFunction(subsystem)
        function.inject = subsystem.inject
        monkeypatch.setattr(
            "nvmecopy.transport.pci.open_pci", lambda _, o: function.open(o.timeout)
        )
        yield function


def ready_after(function, clock, seconds):
    read = function.read
    function.read = lambda at: 0 if at == CSTS and clock.now < seconds else read(at)


def not_ready_for(function, clock, seconds, dnr=False):
    """Answer I/O with Namespace Not Ready until that time."""
    carry_out = function.carry_out

    def starting(qid, sqe):
        if qid and clock.now < seconds:
            function.post(qid, int.from_bytes(sqe[2:4], "little"), status=dnr << 14 | 0x082)
        else:
            carry_out(qid, sqe)

    function.carry_out = starting


def test_crto_counts_only_where_cap_says_that_it_is_there(function, clock):
    function.registers[CRTO] = 7 << 16 | 40  # 20 s with media, and 3.5 s without
    ready_after(function, clock, 10)
    with pytest.raises(TransportError, match=r"more than 0\.5 s, which --timeout can lengthen"):
        function.open()
    function.events.clear()
    function.registers[CAP_HIGH] |= CRWMS
    assert function.open().execute(READ).status.ok


def test_cap_to_is_read_again_and_a_shorter_crto_is_ignored(function, clock):
    function.registers[CAP_HIGH] |= CRWMS
    function.registers[CRTO] = 0
    write = function.write

    def lengthening(offset, value):
        if offset == CC and value & 1:
            function.registers[CAP_LOW] |= 8 << 24
        write(offset, value)

    function.write = lengthening
    ready_after(function, clock, 3)
    assert function.open().execute(READ).status.ok


@pytest.mark.parametrize(("milliseconds", "ready", "code"), [(60000, 3, 0), (1, 0.3, 0), (1, 3, 3)])
def test_the_timeout_lengthens_the_start_and_never_shortens_it(
    function, clock, nvmecopy, milliseconds, ready, code
):
    ready_after(function, clock, ready)
    assert nvmecopy(f"id-ctrl {NAME} --timeout {milliseconds}").code == code


def test_a_namespace_that_is_still_starting_is_waited_for(function, clock):
    not_ready_for(function, clock, 0.4)
    transport = function.open(timeout=0.1)
    data = [bytes([n]) * 512 for n in range(127)]
    transport.submit([(n, Request(bytes(Write(nsid=1, slba=n)), data=data[n])) for n in range(127)])
    outcomes = []
    while len(outcomes) < 127:
        outcomes += transport.reap(1)
    assert sorted(number for number, outcome in outcomes if outcome.status.ok) == list(range(127))
    whole = Request(bytes(Read(nsid=1, nlb=126)), read_length=127 * 512)
    assert transport.execute(whole).data == b"".join(data)


@pytest.mark.parametrize(("dnr", "waited"), [(False, True), (True, False)])
def test_one_that_stays_not_ready_gives_its_status(function, clock, dnr, waited):
    not_ready_for(function, clock, float("inf"), dnr)
    assert function.open().execute(READ).status.code == 0x082
    assert (0.5 <= clock.now < 1) == waited


@pytest.mark.parametrize("line", ["write -d /dev/zero", "write-zeroes", "deallocate"])
def test_a_writing_command_flushes_and_a_failed_shutdown_is_told(function, nvmecopy, line):
    function.shuts_down = False
    result = nvmecopy(f"{line} {NAME} -n 1 -s 8 --count 1 -o json")
    last_io = [sqe for sqe in function.sqes if sqe[4] == 1][-1]
    assert (result.code, result.json["ok"], last_io[0]) == (0, True, 0x00)
    assert "did not shut down" in result.err
    assert "can lose writes that were not flushed" in result.err


def test_a_write_whose_flush_fails_is_no_success(function, nvmecopy):
    function.inject(Fault("status", command="flush", status=0x006, dnr=True))
    result = nvmecopy(f"write-zeroes {NAME} -n 1 -s 8 --count 1")
    assert (result.code, "may be lost" in result.err) == (1, True)


def test_a_clean_end_has_no_warning_and_the_shell_tells_of_another(function, nvmecopy):
    assert "Warning" not in nvmecopy(f"id-ctrl {NAME}").err
    function.events.clear()
    function.shuts_down = False
    assert nvmecopy(f"shell {NAME}", stdin=b"id-ctrl\n").err.count("did not shut down") == 1


def test_a_program_is_warned_once_of_a_failed_shutdown(function):
    function.shuts_down = False
    with pytest.warns(UserWarning, match="did not shut down") as heard, open_device(NAME) as device:
        device.close()
    assert len(heard) == 1
