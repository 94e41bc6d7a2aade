"""Linux's native multipath, against `sim serve` on two portals.

Linux 6.1 is the kernel that still lets root set CDFE.
"""

import pytest

from tests.vm.helpers import NQN

PORTALS = """
modprobe nvme-tcp
echo 'ana: []
mcl: 64
namespaces: [{size: 1024}, {size: 16384}]' >two.yaml
nvmecopy sim create lab.img --profile two.yaml
nvmecopy sim serve sim:lab.img --port 14420 --port 14421 >served 2>log &
until grep -q connect served; do kill -0 $!; sleep 0.2; done
"""
# The guest's own drive is nvme0, so the two controllers are nvme1 and nvme2.
CONNECT = f"""
for port in 14420 14421; do nvme connect -t tcp -a 127.0.0.1 -s $port -n {NQN}; done
until [ $(cat /sys/class/nvme/nvme[12]/nvme*n*/ana_state | wc -l) = 4 ]; do sleep 0.2; done
for n in 1 2; do
  until path=$(grep -lx $n /sys/block/nvme1n*/nsid); do sleep 0.2; done
  name=$(basename $(dirname $path))
  until [ -e /dev/$name -a -e /dev/${{name/nvme/ng}} ]; do sleep 0.2; done
  ln -sf /dev/$name /run/n$n
done 2>/dev/null
echo round-robin >/sys/class/nvme-subsystem/nvme-subsys1/iopolicy
"""
SAME = "cmp -n 512k /run/n1 /run/n2"


@pytest.fixture(scope="module")
def array(boot):
    guest = boot("old", {1: (1, "")})
    guest.ok(PORTALS)
    guest.ok(CONNECT, timeout=60)
    return guest


def new_source(guest):
    guest.ok("dd if=/dev/urandom of=/run/n1 bs=512k count=1 oflag=direct status=none")


def cdfe(guest):
    """Each controller's CDFE, as nvme-cli reads it."""
    line = "for c in 1 2; do nvme get-feature /dev/nvme$c -f 0x16 -b | od -An -tu1 -j4 -N1; done"
    return [int(word) for word in guest.ok(line).stdout.split()]


@pytest.mark.parametrize(
    "job", ["--from /run/n1 --to /run/n2", "/dev/nvme2 -n 2 --range 1:0+1024 -d 0"]
)
def test_a_copy_between_namespaces_goes_round_robin_and_leaves_no_cdfe(array, job):
    new_source(array)
    result = array.ok(f"nvmecopy copy {job} --yes --force")
    assert "in CDFE of 2 controllers" in result.words and "16 commands of format 2h" in result.words
    array.ok(SAME)
    assert cdfe(array) == [0, 0]


def test_host_behavior_and_an_emitted_script_reach_both_controllers(array):
    array.ok("nvmecopy host-behavior /run/n2 --cdfe 3")
    assert cdfe(array) == [8, 8]
    array.ok("nvmecopy host-behavior /dev/nvme1 --cdfe none")
    new_source(array)
    array.ok("nvmecopy copy --from /run/n1 --to /run/n2 --force --dry-run --emit nvme-cli >job.sh")
    assert "nvmecopy" not in array.ok("cat job.sh").stdout
    array.ok(f"sh job.sh; echo 3 >/proc/sys/vm/drop_caches; {SAME}")
    assert cdfe(array) == [0, 8]
    array.ok("nvmecopy host-behavior /run/n2 --cdfe none")


def test_conform_sets_cdfe_on_both_controllers(array):
    areas = "--scratch 1:0+1024 --scratch 2:0+8192"
    report = array.ok(f"nvmecopy conform /dev/nvme1 {areas} --yes --force -k cdfe -o json").json
    results = {case["name"]: case["result"] for case in report["cases"]}
    assert {result for name, result in results.items() if "/enabled/" in name} == {"pass"}
    assert cdfe(array) == [0, 0]


def test_namespaces_on_two_gateways_are_copied_through_the_host(array):
    """This comes last, because it closes paths."""
    array.ok(f"""
        nvme disconnect -n {NQN}
        nvmecopy sim ana lab.img inaccessible -n 1 --port-id 2
        nvmecopy sim ana lab.img inaccessible -n 2 --port-id 1
    """)
    array.ok(CONNECT, timeout=60)
    new_source(array)
    copy = "nvmecopy copy --from /run/n1 --to /run/n2 --yes --force"
    refused = array.run(copy)
    assert (refused.code, "does not serve namespace 1" in refused.words) == (2, True), refused
    array.ok(f"{copy} --via auto; {SAME}")
    array.ok("nvmecopy read /dev/nvme1 -n 2 -s 0 --count 8 -d - | cmp -n 4096 - /run/n1")
