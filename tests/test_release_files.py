"""Files of the first release mean the same to every later one. Never edit or regenerate them."""

import json
import shutil

import pytest

from nvmecopy import Destination, Job, Range, load_jobs, open_device
from tests.helpers import ROOT

RELEASE = ROOT / "tests" / "data" / "release-1"


def test_the_yaml_range_file():
    checked = {"storage_tag": 0, "app_tag": 0x7700, "app_tag_mask": 0xFF}
    assert load_jobs(RELEASE / "ranges.yaml") == [
        Job(
            Destination(256, nsid=1),
            [Range(1, 5), Range(10, 4), Range(20, 3, nsid=2, fco=True)],
            format=2,
            fua=True,
            limited_retry=True,
        ),
        Job(
            Destination(
                40, nsid=3, ref_tag=0x0A0B0C, storage_tag=0x5D, app_tag=0x1122, app_tag_mask=0x3344
            ),
            [Range(2, 9, ref_tag=2, **checked), Range(16, 5, ref_tag=16, **checked)],
            prinfor=15,
            prinfow=8,
            stcr=True,
            stcw=False,
            dtype=1,
            dspec=0x5566,
        ),
        Job(
            Destination(0, nsid=1, cetype=1, cev=0x99),
            [Range(0, 16, nsid=2, cetype=2, cev=0x88)],
            pi="replace",
        ),
    ]


def test_the_csv_range_file():
    tags = {"ref_tag": 0x0A0B0C, "storage_tag": 0x5D, "app_tag": 0x1122, "app_tag_mask": 0x3344}
    full = Range(331, 10, nsid=2, fco=True, cetype=1, cev=0x99, **tags)
    assert load_jobs(RELEASE / "ranges.csv") == [
        Job(Destination(), [Range(101, 50), Range(2300, 100), full])
    ]


@pytest.fixture
def killed(tmp_path):
    """The image and the journal of ranges.yaml, killed in its second copy with CDFE set."""
    image, journal = (shutil.copy(RELEASE / n, tmp_path) for n in ("job.img", "journal.json"))
    return f"sim:{image}", journal


def test_the_unfinished_journal_resumes_to_the_right_data(killed, nvmecopy):
    name, journal = killed

    def data(*extents):
        with open_device(name) as device:
            return b"".join(device.read(slba, n, nsid=nsid)[0] for nsid, slba, n in extents)

    def cdfe():
        return nvmecopy("host-behavior -o json", name).json["cdfe"]

    sources = data((1, 1, 5), (1, 10, 4), (2, 20, 3), (3, 2, 9), (3, 16, 5), (2, 0, 16))
    assert len({sources[at : at + 512] for at in range(0, len(sources), 512)}) == 42
    assert (data((3, 53, 1)), cdfe()) == (bytes(512), 4)

    files = ("--ranges", RELEASE / "ranges.yaml", "--journal", journal)
    result = nvmecopy("copy --resume -o json", name, *files).json

    keys = ("ok", "blocks_resumed", "blocks_copied", "command_count")
    assert [result[key] for key in keys] == [True, 20, 42, 6]
    assert (data((1, 256, 12), (3, 40, 14), (1, 0, 16)), cdfe()) == (sources, 0)
    with open_device(name) as device:
        metadata = device.read(40, 14, nsid=3)[1]
    assert [metadata[at + 2 : at + 8].hex() for at in range(0, 112, 8)] == [
        f"11225d0a0b{low:02x}" for low in range(0x0C, 0x1A)
    ]
    with open(journal) as file:
        assert json.load(file)["job"] == 3
