import pytest

from nvmecopy.protocol.commands.admin import FormatNvm
from nvmecopy.protocol.commands.io import Verify
from nvmecopy.protocol.identify.snapshot import IdentifySnapshot, NamespaceSnapshot
from nvmecopy.sim.subsystem import create_image, open_subsystem
from tests.helpers import capture
from tests.sim.helpers import PRACT, Rig, create, noise


def qemu(nsid, **more):
    structures = capture(f"id-ns-{nsid}.bin"), capture(f"nvm-id-ns-{nsid}.bin")
    return NamespaceSnapshot(nsid, 2 * bool(more), *structures, **more)


@pytest.fixture
def clone(tmp_path):
    namespaces = [qemu(1), qemu(3), qemu(4), qemu(7, zoned=capture("zns-id-ns-7.bin"))]
    create_image(str(tmp_path / "twin"), IdentifySnapshot(capture("id-ctrl.bin"), namespaces))
    with open_subsystem(str(tmp_path / "twin")) as subsystem:
        yield Rig(subsystem)


def test_a_clone_reports_qemus_identify_data_but_not_its_identity(clone):
    ours, theirs = clone.identify(1), capture("id-ctrl.bin")
    assert ours[24:76] + ours[522:768] == theirs[24:76] + theirs[522:768]
    assert ours[4:24] != theirs[4:24]
    assert ours[768:1024] != theirs[768:1024]
    for nsid in (1, 3, 4, 7):
        ours, theirs = clone.identify(0, nsid), capture(f"id-ns-{nsid}.bin")
        assert ours[:104] + ours[128:] == theirs[:104] + theirs[128:]
        assert ours[104:128] != theirs[104:128]
        assert clone.identify(5, nsid) == capture(f"nvm-id-ns-{nsid}.bin")
    assert clone.identify(5, 7, csi=2) == capture("zns-id-ns-7.bin")


def test_a_clone_behaves_as_its_identify_data_says(clone):
    assert [clone.copy((0, 128)), clone.copy((0, 129))] == [(0, 0), (0x183, 0)]
    assert clone.copy((0, 1), nsid=4, format=1, sdlba=9, prinfor=PRACT | 4, prinfow=PRACT) == (0, 0)
    assert clone.write(7, 1, noise(clone.namespace(7).format, 1)) == 0x1BC
    assert (clone.controller.oncs >> 7 & 1, clone.io(Verify, 1, 0)) == (0, 0x001)
    assert clone.status(FormatNvm(nsid=1, lbaf=1, pi=1)) == 0


def test_stcr_is_reserved_where_pic_lacks_stcrs(tmp_path):
    nvm = bytearray(capture("nvm-id-ns-3.bin"))
    nvm[0], nvm[16] = 0xFF, 8  # LBSTM, and the STS of LBA format 1
    statuses = []
    for nvm[8] in (0b001, 0b101):
        path = str(tmp_path / str(nvm[8]))
        create_image(
            path, IdentifySnapshot(capture("id-ctrl.bin"), [qemu(3)._replace(nvm=bytes(nvm))])
        )
        with open_subsystem(path) as subsystem:
            statuses.append(Rig(subsystem).copy((0, 1, {"tags": 1 << 24}), nsid=3, stcr=True)[0])
    assert statuses == [0, 0x288]


def test_dpc_decides_where_format_may_put_the_pi(tmp_path):
    identify = bytearray(capture("id-ns-1.bin"))
    identify[28] = 0b1_0111  # every type, and only in the last bytes
    namespace = qemu(1)._replace(identify=bytes(identify))
    create_image(str(tmp_path / "twin"), IdentifySnapshot(capture("id-ctrl.bin"), [namespace]))
    with open_subsystem(str(tmp_path / "twin")) as subsystem:
        formats = [FormatNvm(nsid=1, lbaf=2, pi=1, pil=first) for first in (True, False)]
        assert [Rig(subsystem).status(each) for each in formats] == [0x10A, 0]


def test_16bpistm_allows_only_a_mask_of_all_ones(tmp_path):
    nvm = bytearray(capture("nvm-id-ns-1.bin"))
    nvm[8], nvm[16] = 0b111, 8  # PIC, and the STS of LBA format 1
    controller = bytearray(capture("id-ctrl.bin"))
    controller[285] = 1  # TNVMCAP, so that there is room
    create_image(
        str(tmp_path / "twin"), IdentifySnapshot(bytes(controller), [qemu(1)._replace(nvm=nvm)])
    )
    with open_subsystem(str(tmp_path / "twin")) as subsystem:
        statuses = [create(Rig(subsystem), flbas=1, dps=1, lbstm=mask)[0] for mask in (0x7F, 0xFF)]
    assert statuses == [0x002, 0]
