import os
import pickle
import signal
import tomllib
from dataclasses import asdict
from importlib import metadata

import pytest
import yaml

import nvmecopy as api
from nvmecopy import Destination, Job, Range
from tests.helpers import CAPTURES, ROOT

JOB = Job(Destination(5000), [Range(0, 3000)])


def test_a_plan_lists_its_commands_and_changes_nothing():
    with api.open_device() as device:
        commands = list(api.plan_copy(device, JOB).commands())
        assert device.read(5000, 1) == (bytes(512), b"")
        assert all(device.execute(command).status.ok for command in commands)
        assert device.read(5000, 3000) == device.read(0, 3000)


def test_jobs_load_from_a_file_and_report_progress():
    heard = []
    with api.open_device(nsid=2) as device:
        jobs = [*api.load_jobs(ROOT / "examples" / "ranges.yaml"), JOB]
        assert api.run_copy(device, jobs, progress=lambda *counts: heard.append(counts)).ok
        assert device.read(5000, 1, nsid=2) == device.read(0, 1)
    assert heard == [(170, 3170), (1194, 3170), (2218, 3170), (3170, 3170)]


def test_ctrl_c_stays_an_interrupt_and_says_how_far_it_got():
    with api.open_device() as device, pytest.raises(KeyboardInterrupt) as caught:
        api.run_copy(device, JOB, progress=lambda *_: os.kill(os.getpid(), signal.SIGINT))
    assert caught.value.__cause__.result.blocks_copied == 1024
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    "build",
    [
        lambda: Range(0, 0),
        lambda: Range(-1, 1),
        lambda: Range(0.5, 1),
        lambda: Range("010", 1),
        lambda: Range(0, 1, app_tag=1 << 16),
        lambda: Destination(True),
        lambda: Job(Destination(0), [Range(1, 1)], pi="strip"),
    ],
)
def test_a_value_that_cannot_be_right_is_refused_when_it_is_built(build):
    with pytest.raises(api.InputError):
        build()


def test_decode_reads_a_path():
    records = list(api.decode(CAPTURES / "dmesg.txt"))
    assert [record["completion"]["status"] for record in records] == [0x183, 0x080, 0x284]


def test_the_example_transport_is_found_through_its_entry_point(nvmecopy, tmp_path, monkeypatch):
    example = ROOT / "examples" / "logging-transport"
    groups = tomllib.loads((example / "pyproject.toml").read_text())["project"]["entry-points"]
    installed = tmp_path / "nvmecopy_logged-1.0.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: nvmecopy-logged\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text(
        "".join(f"[{group}]\n{k} = {v}\n" for group, e in groups.items() for k, v in e.items())
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(example)
    assert nvmecopy(f"copy logged:{tmp_path}/log --range 0+8 -d 99").code == 0
    assert "io 19h: Successful Completion (000h)\n" in (tmp_path / "log").read_text()
    assert "Did you mean 'logged'" in nvmecopy("id-ctrl loged:x").err


class Plain:
    """A transport of release 1.0 that does not derive from Transport."""

    name, nsid, max_transfer, max_depth = "mine:", None, None, 1
    real = persistent = separate_metadata = True
    claim = api.Transport.claim

    def __init__(self, name, options):
        self.inner = api.open_device()

    def execute(self, request):
        return self.inner.execute(request)

    def close(self):
        self.inner.close()


class Clashing(Plain, api.Transport):
    """It has a use of its own for each name that Transport has gained since."""


for _name in set(vars(api.Transport)) - set(vars(Plain)):
    if not _name.startswith("_"):
        setattr(Clashing, _name, 1)


class Batches(Plain, api.Transport, batches=True):
    submitted = 0

    def submit(self, batch):
        Batches.submitted += len(batch)
        self.ended = [(number, self.execute(request)) for number, request in batch]

    def reap(self, seconds):
        ended, self.ended = self.ended, []
        return ended


@pytest.mark.parametrize("plugin", [Plain, Clashing, Batches])
def test_a_plug_in_is_asked_only_for_what_it_has_offered(plugin, tmp_path, monkeypatch):
    entry = metadata.EntryPoint("mine", f"{__name__}:{plugin.__name__}", "nvmecopy.transports")
    monkeypatch.setattr(metadata, "entry_points", lambda group: metadata.EntryPoints([entry]))
    monkeypatch.setattr(Batches, "submitted", 0)
    job = api.Job(api.Destination(5000, nsid=1), [api.Range(0, 8)])
    with api.open_device("mine:") as device:
        assert api.run_copy(device, job, journal=tmp_path / "j").spot_check == "passed"
        assert device.read(5000, 8, nsid=1) == device.read(0, 8, nsid=1)
    assert Batches.submitted == (plugin is Batches)


def test_loose_values_that_release_1_read_rightly_still_work():
    with api.open_device() as device:
        assert api.run_copy(device, JOB, queue_depth=1.0, verify="Yes", resume="").verified


def test_values_and_errors_survive_yaml_and_pickle():
    job = api.Job(api.Destination(5000), [api.Range(0, 300)])
    with api.open_device() as device, pytest.raises(api.CopyError) as caught:
        api.run_copy(device, job, raw=True)
    result = caught.value.result
    for plain in (result.failure.to_json(), asdict(job.destination), asdict(job.ranges[0])):
        assert yaml.safe_load(yaml.safe_dump(plain)) == plain
    errors = api.DeviceError("a", api.Status(2), 1), api.TransportError("b", sent=False)
    for error in (caught.value, *errors):
        again = pickle.loads(pickle.dumps(error))
        assert (type(again), str(again), vars(again)) == (type(error), str(error), vars(error))


@pytest.mark.parametrize(
    "call",
    [
        lambda device: api.run_copy(device, iter([])),
        lambda device: api.run_copy(device, [JOB, None]),
        lambda device: api.run_copy(device, "ranges.yaml"),
        lambda device: api.run_copy("sim:", JOB),
        lambda device: api.run_copy(device, JOB, queue_depth=2.5),
        lambda device: api.run_copy(device, JOB, queue_depth="4"),
        lambda device: api.run_copy(device, JOB, progress=True),
        lambda device: api.run_copy(device, JOB, force="no"),
        lambda device: api.run_copy(device, JOB, journal=True),
        lambda device: api.run_copy(device, JOB, journal=""),
        lambda device: api.run_copy(device, JOB, via=None),
        lambda device: device.read(None, 1),
        lambda device: device.read(1.9, 1),
        lambda device: device.read(0, -1),
        lambda device: device.read(0, 1, nsid=True),
        lambda device: api.open_device(nsid="1"),
        lambda device: api.open_device(None),
    ],
)
def test_an_odd_argument_is_refused_before_anything_is_written(call):
    with api.open_device() as device:
        with pytest.raises(api.InputError):
            call(device)
        assert device.read(5000, 1) == (bytes(512), b"")


def test_jobs_may_come_from_a_generator_and_a_failures_kind_is_a_string():
    with api.open_device() as device:
        assert api.run_copy(device, (job for job in [JOB])).blocks_copied == 3000
        with pytest.raises(api.CopyError) as caught:
            api.run_copy(device, JOB, raw=True)
    assert (caught.value.result.failure.kind, f"{caught.value.result.failure.kind}") == (
        "device",
    ) * 2
