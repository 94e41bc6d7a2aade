"""Tests of a controller's Copy, as a start for your own. Run them with pytest.

They use a throwaway simulator, unless two variables name a drive and 64 blocks to OVERWRITE:

    COPY_TEST_DEVICE=/dev/nvme0n1 COPY_TEST_SLBA=1000000 pytest test_copy_firmware.py

A device that names no namespace, such as pci: or tcp://, also needs COPY_TEST_NSID.
"""

import os

import pytest

import nvmecopy
from nvmecopy import Destination, Job, Range

DEVICE = os.environ.get("COPY_TEST_DEVICE", "sim:")
NSID = int(os.environ["COPY_TEST_NSID"]) if "COPY_TEST_NSID" in os.environ else None
SOURCE = int(os.environ.get("COPY_TEST_SLBA", "0"))
DESTINATION = SOURCE + 32


@pytest.fixture
def device():
    if DEVICE != "sim:" and "COPY_TEST_SLBA" not in os.environ:
        pytest.exit(f"Set COPY_TEST_SLBA to the first of 64 blocks of {DEVICE} to overwrite.")
    with nvmecopy.open_device(DEVICE, nsid=NSID) as opened:
        if opened.id_ns()["pi_type"]:
            pytest.skip("these tests are for a namespace without PI")
        yield opened


@pytest.fixture(autouse=True)
def random_blocks(device):
    """Fill source and destination anew, so that a Copy that does nothing cannot pass."""
    device.write(SOURCE, os.urandom(64 * device.id_ns()["data_size"]))


def test_ranges_are_copied_in_order(device):
    job = Job(Destination(DESTINATION), [Range(SOURCE + 8, 4), Range(SOURCE, 4)])
    assert device.execute(device.build_copy(job)).status.ok
    assert device.read(DESTINATION, 4) == device.read(SOURCE + 8, 4)
    assert device.read(DESTINATION + 4, 4) == device.read(SOURCE, 4)


def test_a_reserved_bit_of_a_descriptor_is_ignored(device):
    job = Job(Destination(DESTINATION), [Range(SOURCE, 8)])
    request = device.build_copy(job, descriptors={0: {1: 0x8000_0000}})  # bit 31 of dword 1
    assert device.execute(request).status.ok
    assert device.read(DESTINATION, 8) == device.read(SOURCE, 8)


def test_a_source_past_the_end_is_refused(device):
    job = Job(Destination(DESTINATION), [Range(device.id_ns()["nsze"], 1)])
    assert device.execute(device.build_copy(job)).status.name == "LBA Out of Range"


def test_copies_in_flight_together_do_not_mix(device):
    jobs = [Job(Destination(DESTINATION + n), [Range(SOURCE + n, 1)]) for n in range(32)]
    responses = device.execute_all([device.build_copy(job) for job in jobs])
    assert all(response.status.ok for response in responses)
    assert device.read(DESTINATION, 32) == device.read(SOURCE, 32)


def test_format_2_works_once_it_is_enabled(device):
    if not device.id_ctrl()["ocfs"] & 0b100:
        pytest.skip("the controller lacks format 2h")
    request = device.build_copy(Job(Destination(DESTINATION), [Range(SOURCE, 8)], format=2))
    with device.cdfe(2):
        assert device.execute(request).status.ok
    assert device.read(DESTINATION, 8) == device.read(SOURCE, 8)
