"""`soak` on QEMU's controller, through the kernel and then through `pci:`."""

import pytest

ZONED = 7
RUN = "--commands 1 --queue-depth 8 --seed 1 --yes -o json"


def scratch(*nsids):
    return " ".join(f"--scratch {nsid}:1024+{2048 if nsid == ZONED else 512}" for nsid in nsids)


def copies(document):
    return {(each["format"], each["pi"]) for each in document["copies"]}


@pytest.fixture(scope="module")
def lab(boot):
    return boot("latest")


@pytest.fixture(scope="module")
def pci(lab):
    """The controller's pci: name. The kernel does not get it back, so these tests come last."""
    return lab.ok("nvmecopy pci bind /run/blk1 --yes").stdout.strip()


def test_it_passes_through_the_kernel_with_the_formats_that_the_kernel_allows(lab):
    done = lab.ok(f"nvmecopy soak /dev/nvme0 {scratch(1, 3, 5, 7)} {RUN} --journal journal")
    assert "Formats 2h and 3h are left out" in done.words
    assert {(0, "none"), (0, "pass"), (0, "replace"), (1, "pass")} <= copies(done.json)
    assert done.json["mean_in_flight"] > 2
    judged = lab.ok("nvmecopy soak /dev/nvme0 --check --journal journal -o json").json
    assert judged["blocks_checked"] >= 3 * 512


def test_it_passes_through_pci_in_every_format(lab, pci):
    done = lab.ok(f"nvmecopy soak {pci} {scratch(1, 2, 3, 4, 6, 8)} {RUN}").json
    assert {(2, "none"), (2, "insert"), (2, "strip"), (3, "replace")} <= copies(done)
    assert done["by_command"]["deallocate"]["count"]


def test_without_its_quirks_it_finds_the_copy_from_the_wrong_namespace(lab, pci):
    areas = "--scratch 1:0+4096 --scratch 2:0+4096"
    done = lab.run(f"nvmecopy soak {pci} {areas} {RUN} --no-quirks")
    story = done.json["story"]
    assert (done.code, story["problem"]) == (1, "wrong-block"), done
    # The Copy took the right LBA, but from the other namespace.
    source = story["remarks"][0].removeprefix("The last Copy was to bring it from ").rstrip(".")
    assert source.endswith(f"namespace {story['nsid']}")
    assert f"belongs in {source[:-1]}{3 - story['nsid']}" in " ".join(story["remarks"])
