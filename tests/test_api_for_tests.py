"""The part of the API with which an engineer writes tests of a controller."""

import os
import subprocess
import sys
import threading

import pytest

import nvmecopy as api
from nvmecopy import Destination, Job, Range
from nvmecopy.protocol.commands.admin import GetFeatures
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.subsystem import create_image, open_subsystem
from tests.helpers import ROOT
from tests.transport.helpers import serving

JOB = Job(Destination(0x1388), [Range(0x65, 2), Range(7, 1)])


@pytest.fixture
def opened():
    with api.open_device() as device:
        yield device


def cdfe(device):
    request = api.Request(bytes(GetFeatures(fid=0x16)), admin=True, read_length=512)
    return device.execute(request).data[4]


def run_example(**variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("COPY_TEST_")}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    command.append("examples/test_copy_firmware.py")
    return subprocess.run(
        command, cwd=ROOT, env=environment | variables, capture_output=True, text=True
    ).stdout


def test_the_example_passes_on_the_simulator_and_finds_a_lie():
    assert "5 passed" in run_example()
    lying = run_example(COPY_TEST_DEVICE="sim:ceph", COPY_TEST_SLBA="5000")
    assert "FAILED examples/test_copy_firmware.py::test_ranges_are_copied_in_order" in lying


def test_the_example_writes_to_no_drive_until_it_is_told_where():
    assert "Set COPY_TEST_SLBA" in run_example(COPY_TEST_DEVICE="sim:tp4065")


def test_written_blocks_get_valid_pi_unless_metadata_is_given(opened):
    data = os.urandom(600 * 512)
    opened.write(5000, data, nsid=3)
    assert opened.read(5000, 600, nsid=3)[0] == data
    checked = Job(Destination(9000, nsid=3), [Range(5000, 600)])
    assert api.run_copy(opened, checked).ok
    opened.write(5000, bytearray(data[:512]), b"12345678", nsid=3)
    assert opened.read(5000, 1, nsid=3) == (data[:512], b"12345678")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, b""), "data has 0 bytes.*blocks of 512"),
        ((0, bytes(513)), "data has 513 bytes"),
        ((0, "x" * 512), "data is a str"),
        ((0, bytes(512), bytes(8)), "metadata has 8 bytes.*takes 0"),
        (((1 << 20) - 1, bytes(1024)), "pass the end"),
        ((-1, bytes(512)), "slba is -1"),
    ],
)
def test_a_write_that_does_not_fit_writes_nothing(opened, arguments, words):
    before = opened.read(0, 1), opened.read((1 << 20) - 1, 1)
    with pytest.raises(api.InputError, match=words):
        opened.write(*arguments)
    assert (opened.read(0, 1), opened.read((1 << 20) - 1, 1)) == before


def test_identify_has_the_keys_of_the_commands_and_the_limits(opened, nvmecopy):
    assert opened.id_ctrl().items() >= nvmecopy("id-ctrl -o json").json.items()
    assert opened.id_ns(6).keys() >= nvmecopy("id-ns -n 6 -o json").json.keys()
    assert opened.id_ctrl()["max_transfer"] == 512 << 10
    wanted = {"nsid": 6, "data_size": 4096, "metadata_size": 16, "guard": 64, "mssrl": 256}
    assert opened.id_ns(6).items() >= wanted.items()


def test_a_built_copy_has_exactly_the_bits_that_were_asked_for(opened):
    request = opened.build_copy(
        JOB,
        command={"nr": 9, "fua": True, 11: 1 << 31},
        descriptors={1: {"nlb": 0xABCD, 1: 0x11223344}},
    )
    assert request.sqe.hex(" ", 4).split() == [
        *("19000000", "01000000", *["00000000"] * 8),
        *("88130000", "00000080", "09000040", *["00000000"] * 3),
    ]
    assert request.data.hex(" ", 8).split() == [
        *("0000000000000000", "6500000000000000", "0100000000000000", "0000000000000000"),
        *("0000000044332211", "0700000000000000", "cdab000000000000", "0000000000000000"),
    ]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"command": {"nrr": 1}}, "no field 'nrr'.*'nr'"),
        ({"command": {"nr": 256}}, "holds 8 bits"),
        ({"command": {"nr": "1"}}, "whole number"),
        ({"command": {16: 1}}, "dwords 0 to 15"),
        ({"command": {12: 1 << 32}}, "32 bits"),
        ({"command": [1]}, "Give a dict"),
        ({"descriptors": {2: {}}}, "descriptors 0 to 1"),
        ({"descriptors": {0: {8: 1}}}, "dwords 0 to 7"),
        ({"tag_order": "middle"}, "tag_order"),
    ],
)
def test_a_change_that_cannot_be_made_is_named(opened, changes, words):
    with pytest.raises(api.InputError, match=words):
        opened.build_copy(JOB, **changes)


def test_cdfe_is_held_until_the_last_block_ends_and_a_copy_within_leaves_it(opened):
    first, second = opened.cdfe(2), opened.cdfe(3)
    first.__enter__()
    with pytest.raises(RuntimeError), second:
        api.run_copy(opened, Job(Destination(5000), [Range(0, 8, nsid=2)]))
        first.__exit__(None, None, None)  # as another thread's block might
        assert cdfe(opened) == 0b1100
        raise RuntimeError
    assert cdfe(opened) == 0


def test_closing_within_the_block_puts_cdfe_back(tmp_path):
    create_image(path := str(tmp_path / "a.img"))
    with api.open_device(f"sim:{path}") as device, device.cdfe(2):
        device.close()
    with api.open_device(f"sim:{path}") as device:
        assert cdfe(device) == 0


@pytest.mark.parametrize("formats", [(), (0,), (16,), ("2",)])
def test_only_a_format_that_needs_it_can_be_enabled(opened, formats):
    with pytest.raises(api.InputError, match="format"), opened.cdfe(*formats):
        pass


def test_commands_sent_together_overlap_and_are_answered_in_order(opened):
    transport = opened._device.transport
    execute, both = transport.execute, threading.Barrier(2, timeout=30)

    def meeting(request):
        both.wait()  # which fails unless the other command is in flight too
        return execute(request)

    requests = [opened.build_copy(Job(Destination(lba), [Range(0, 1)])) for lba in (5000, 1 << 40)]
    transport.execute = meeting
    responses = opened.execute_all(requests)
    assert [response.status.code for response in responses] == [0, 0x080]
    assert opened.execute_all([]) == []
    with pytest.raises(api.InputError, match="admin"):
        opened.execute_all([api.Request(bytes(64), admin=True)])


def test_commands_sent_together_raise_if_one_gets_no_completion(tmp_path):
    create_image(path := str(tmp_path / "a.img"))
    with open_subsystem(path) as subsystem:
        subsystem.inject(Fault("power-loss", nth=2))
    with serving(path) as server, api.open_device(server.url, nsid=1) as device:
        requests = [device.build_copy(JOB)] * 4
        with pytest.raises(api.TransportError):
            device.execute_all(requests)
