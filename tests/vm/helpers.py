"""Serving the simulator in a guest, connecting the kernel to it, and running the contract."""

import re

from tests.vm.guest import BIG

NQN = "nqn.2026-01.org.example:nvmecopy"
URL = f"tcp://127.0.0.1:4420/{NQN}"

SERVE = """
modprobe nvme-tcp
nvmecopy sim create lab.img
nvmecopy sim serve sim:lab.img -v >served 2>log &
echo $! >pid
until grep -q connect served; do kill -0 $!; sleep 0.2; done
"""
# The printed line, as a user would paste it. Namespaces appear a little later.
CONNECT = """
$(tail -1 served) {flags}
for n in 1 2 3 4 5 6 7; do
  until path=$(grep -lx $n /sys/block/nvme1n*/nsid); do sleep 0.2; done
  name=$(basename $(dirname $path))
  until [ -e /dev/$name -a -e /dev/${{name/nvme/ng}} ]; do sleep 0.2; done
  ln -sf /dev/$name /run/rblk$n; ln -sf /dev/${{name/nvme/ng}} /run/rns$n
done 2>/dev/null
"""

# As far as the transport contract looks, these are the simulator's namespaces.
CONTRACT_NAMESPACES = dict.fromkeys(range(1, 8), (32, "")) | {
    6: (32, f"{BIG},ms=16,pi=1,pif=2,mssrl=256,mcl=1024,msrc=255")
}


def run_contract(guest, device):
    """Run the transport contract on a device, and return how many of its tests passed."""
    options = "-q --noconftest -p no:cacheprovider -p tests.vm.inside.contract"
    line = f"python3 -m pytest {options} /opt/tests/transport/test_contract.py"
    return int(re.search(r"(\d+) passed", guest.ok(f"NVMECOPY_DEVICE={device} {line}").stdout)[1])
