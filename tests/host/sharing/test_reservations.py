"""Other hosts' reservations are honoured, whether or not the controller's Copy does so."""

import struct

import pytest

from nvmecopy.errors import DeviceError
from nvmecopy.host.device import Device
from nvmecopy.host.sharing.reservations import check_reservations
from nvmecopy.host.sharing.watch import NamespaceWatch
from nvmecopy.protocol.commands.io import Flush, Read
from nvmecopy.protocol.opcodes import Admin, Io
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Response, Transport
from tests.host.helpers import data, simulated
from tests.host.sharing.helpers import OTHER_ID, other_host, register, reserve
from tests.transport.helpers import serving


def allowed(device, **access):
    try:
        check_reservations(device, **access)
    except DeviceError as error:
        assert error.status.code == 0x083
        return False
    return True


@pytest.mark.parametrize("role", ["holder", "registrant", "stranger"])
@pytest.mark.parametrize("rtype", range(1, 7))
def test_the_check_agrees_with_what_the_controller_lets_this_host_do(rtype, role):
    device = simulated()
    reserve(device if role == "holder" else other_host(device.transport.subsystem), rtype)
    if role == "registrant":
        register(device, key=2)
    assert allowed(device, reads=[1]) == device.send(Read(nsid=1), read=512).status.ok
    assert allowed(device, writes=[1]) == device.send(Flush(nsid=1)).status.ok
    assert allowed(device, writes=[2])


def test_this_host_is_found_among_more_registrants_than_a_page_holds():
    device = simulated()
    reserve(other_host(device.transport.subsystem), 3)
    for number in range(1, 70):
        register(other_host(device.transport.subsystem, number.to_bytes(16)), key=100 + number)
    assert not allowed(device, writes=[1])
    register(device, key=2)
    assert allowed(device, writes=[1])


class Reporting(Transport):
    """A controller with 64-bit host identifiers. Its report is packed as in Linux's nvme.h."""

    name = "reporting"

    def __init__(self, own_id, holder_id, same_controller):
        self.inner, self.own_id = simulated(), own_id
        cntlid = self.inner.controller.cntlid + (not same_controller)
        self.report = struct.pack("<IBH17x", 7, 1, 1)
        self.report += struct.pack("<HB5x8sQ", cntlid, 1, holder_id, 0xA)

    def execute(self, request):
        if not request.admin and request.sqe[0] == Io.RESERVATION_REPORT:
            if self.report is None or request.sqe[44]:
                return Response(Status(0x018 if self.report else 0x001))
            return Response(Status(), data=self.report.ljust(request.read_length, b"\0"))
        if request.admin and request.sqe[0] == Admin.GET_FEATURES and request.sqe[40] == 0x81:
            return Response(Status(), data=self.own_id)
        return self.inner.execute(request)

    def close(self):
        pass


@pytest.mark.parametrize(
    ("own_id", "holder_id", "same_controller", "may_write"),
    [
        (b"this one", b"this one", False, True),
        (b"this one", b"another ", True, False),  # which had our controller's number before us
        (bytes(8), bytes(8), True, True),
        (bytes(8), bytes(8), False, False),
    ],
)
def test_a_host_is_known_by_its_identifier_or_else_by_its_controller(
    own_id, holder_id, same_controller, may_write
):
    assert allowed(Device(Reporting(own_id, holder_id, same_controller)), writes=[1]) == may_write


def test_a_controller_that_gives_no_report_is_used_with_one_warning():
    transport, said = Reporting(b"", b"", False), []
    transport.report = None
    watch = NamespaceWatch(Device(transport), writes=[1], say=said.append)
    watch.check()
    watch.check()
    assert [text[:54] for text in said] == [
        "The controller gives no Reservation Report for NSID 1,"
    ]


@pytest.mark.parametrize(
    "line",
    [
        "bench --scratch 1:5000+512 --seconds 0.001 --yes",
        "soak --scratch 1:5000+4096 --commands 50 --yes",
        "conform --scratch 1:5000+4096 --yes",
    ],
    ids=lambda line: line.split()[0],
)
def test_no_command_writes_under_a_reservation_that_copy_would_ignore(
    nvmecopy, line, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with serving("spdk") as target:
        holder = other_host(target.fabric.subsystem)
        reserve(holder, 1)
        before = data(holder, 5000, 16)
        opcodes = []
        target.fabric.log.command = lambda _, qid, sqe, *rest: qid and opcodes.append(sqe[0])
        result = nvmecopy(line, target.url)
        assert data(holder, 5000, 16) == before
    assert (result.code, Io.COPY in opcodes) == (1, False), result
    assert line.startswith("conform") or OTHER_ID.hex() in result.out + result.err


def test_a_script_comes_with_a_warning_of_a_reservation_that_it_would_ignore(nvmecopy):
    line = "copy -n 1 --range 0+8 -d 5000 --dry-run --emit nvme-cli"
    with serving() as target:
        assert "reserv" not in nvmecopy(line, target.url).err
        reserve(other_host(target.fabric.subsystem), 1)
        result = nvmecopy(line, target.url)
    assert (result.code, OTHER_ID.hex() in result.err, "nvme copy" in result.out) == (0, True, True)
