"""Reservations, notices and keep-alive times, as Linux's target reports them."""

import pytest

from tests.protocol.helpers import LAB

URL = f"tcp://127.0.0.1:4420/{LAB}"
NAMESPACE = f"/sys/kernel/config/nvmet/subsystems/{LAB}/namespaces/1"
KERNELS_ID = "11111111-2222-3333-4444-555555555555"
SET_UP = f"""
modprobe -a nvmet-tcp nvme-tcp loop
head -c 1M /dev/urandom >/run/first; cp /run/first /run/second
cd /sys/kernel/config/nvmet
mkdir subsystems/{LAB} {NAMESPACE} ports/1
echo 1 >subsystems/{LAB}/attr_allow_any_host
echo -n $(losetup -f --show /run/first) >{NAMESPACE}/device_path
echo 1 >{NAMESPACE}/resv_enable
echo 1 >{NAMESPACE}/enable
for kv in trtype=tcp adrfam=ipv4 traddr=127.0.0.1 trsvcid=4420; do
  echo ${{kv#*=}} >ports/1/addr_${{kv%=*}}
done
ln -s $PWD/subsystems/{LAB} ports/1/subsystems/
nvme connect -t tcp -a 127.0.0.1 -s 4420 -n {LAB} -q nqn.2026-01.org.example:kernel -I {KERNELS_ID}
until [ -b /dev/nvme1n1 ]; do sleep 0.1; done
"""
OPEN = f"""
import json, subprocess, time
import nvmecopy
from nvmecopy.host.device import Device
from nvmecopy.host.sharing import late_commands, watch

def shell(line):
    subprocess.run(line, shell=True, check=True, stdout=subprocess.DEVNULL)

ours, kernels = Device.open("{URL}"), Device.open("/dev/nvme1n1")
"""


@pytest.fixture(scope="module")
def lab(boot):
    guest = boot("latest", {1: (1, "")})
    guest.ok(SET_UP)
    return guest


def test_each_host_sees_the_others_reservation_and_not_its_own(lab):
    seen = lab.python(f"""{OPEN}
def objection(device):
    try:
        watch.NamespaceWatch(device, writes=[1], say=print).check()
    except nvmecopy.DeviceError as error:
        return str(error)

def send(holder, command, *keys):
    holder.require(command, b"".join(key.to_bytes(8, "little") for key in keys))

from nvmecopy.protocol.commands import reservations as wire
seen = []
for holder in (kernels, ours):
    send(holder, wire.ReservationRegister(nsid=1), 0, 5)
    send(holder, wire.ReservationAcquire(nsid=1, rtype=1), 5, 0)
    seen.append([objection(kernels), objection(ours)])
    send(holder, wire.ReservationRelease(nsid=1, rrela=wire.CLEAR), 5)
print(json.dumps(seen))
""").json
    assert (seen[0][0], seen[1][1]) == (None, None)
    assert f"{KERNELS_ID.replace('-', '')} has reserved namespace 1 (write-exclusive)" in seen[0][1]
    assert "has reserved namespace 1" in seen[1][0]


def test_the_wait_is_three_times_each_connections_own_keep_alive_timeout(lab):
    script = f"{OPEN}print([late_commands.quiet_seconds(each) for each in (kernels, ours)])"
    assert lab.python(script).json == [3 * 5, 3 * 30]


def test_a_notice_tells_of_a_namespace_that_is_replaced(lab):
    said = lab.python(f"""{OPEN}
watching = watch.NamespaceWatch(ours, writes=[1])
watching.check()
assert not watching.noticed
shell('''cd {NAMESPACE}; echo 0 >enable; losetup -f --show /run/second | tr -d "\\\\n" >device_path
    cat /proc/sys/kernel/random/uuid >device_uuid; echo 1 >enable''')
while not watching.noticed:
    time.sleep(0.01)
try:
    watching.check()
except watch.NamespaceChanged as error:
    print(error)
""").stdout
    assert "has been replaced: its UUID has changed" in said
