"""QEMU 11.1 under another model name, which copies from the wrong namespace and reports success.

Linux 7.3 forbids CDFE, so the copies go through `pci:`. nvme-cli reads what they left.
"""

import pytest

from tests.vm.peer import fetch, seed

RELINK = "from tests.vm.inside.agent import link_namespaces; link_namespaces(8)"
# The command, with no controller known to the planner.
UNKNOWING = """#!/usr/bin/python3
import sys
from nvmecopy.cli.main import run
from nvmecopy.plan import quirks
quirks._FAMILIES = ()
sys.exit(run(sys.argv[1:]))
"""
ALTERNATING = "-n 1 --range 2:100+20 --range 1:200+20 --range 2:300+20 --range 1:400+20"


@pytest.fixture(scope="module")
def lab(boot):
    guest = boot("latest", controller="model=Example")
    guest.ok("python3 -m tests.vm.inside.resident")
    guest.put("unknowing", UNKNOWING)
    return guest


def test_the_quirk_or_else_the_spot_check_keeps_the_wrong_namespace_out(lab):
    assert lab.ok("nvme id-ctrl /dev/nvme0 -o json").json["mn"].strip() == "Example"
    own, other = seed(lab, 1, 100, 320), seed(lab, 2, 100, 320)
    right = other[:20] + own[100:120] + other[200:220] + own[300:]
    name = lab.ok("nvmecopy pci bind /run/blk1 --yes").stdout.strip()
    known = lab.ok(f"nvmecopy copy {name} {ALTERNATING} -d 1000 -o json").json
    unknown = f"python3 unknowing copy {name} {ALTERNATING} -o json"
    lab.ok(f"{unknown} -d 2000 --no-spot-check")
    caught = lab.run(f"{unknown} -d 3000")
    redone = lab.ok(f"{unknown} -d 4000 --via auto").json
    lab.ok(f"nvmecopy pci unbind {name}; rm /run/blk* /run/ns?; python3 -c '{RELINK}'")

    assert (known["spot_check"], fetch(lab, 1, 1000, 80)) == ("passed", right)
    assert fetch(lab, 1, 2000, 80)[20:40] == other[100:120]  # the fault is real
    failure = caught.json["failure"]
    assert (caught.code, caught.json["spot_check"], failure["done"]) == (1, "failed", []), caught
    assert "LBA 3020 of namespace 1 it took the data from namespace 2, not 1" in failure["message"]
    assert (redone["spot_check"], fetch(lab, 1, 4000, 80)) == ("failed", right)


@pytest.mark.parametrize("nsid", [3, 4, 5, 6])
def test_a_right_copy_of_written_and_unwritten_blocks_raises_no_alarm(lab, nsid):
    seed(lab, nsid, 100, 32)  # more than the spot check reads back
    copy = f"nvmecopy copy /run/ns{nsid} -o json --range"
    assert lab.ok(f"{copy} 100+32 -d 1000").json["spot_check"] == "passed"
    assert lab.ok(f"{copy} 100+32 -d 1000").json["spot_check"] == "unchecked"  # it shows nothing
    assert lab.ok(f"{copy} 0+4 --range 100+20 --range 500+20 -d 2000").json["ok"]
    assert lab.ok(f"{copy} 500+20 -d 1010").json["ok"]
