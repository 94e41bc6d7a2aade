"""DH-HMAC-CHAP, TLS and ANA: our host against Linux's target, and Linux's host against ours."""

import random

import pytest

from tests.protocol.helpers import HOST, LAB, OTHER_TLS_KEY, SECRETS, SHA384_TLS_KEY, TLS_KEY

DATA = random.Random(5).randbytes(1 << 20)
NVMET = "/sys/kernel/config/nvmet"
HOSTID = "11111111-2222-3333-4444-555555555555"
CLEAR, STANDBY, TLS = (f"tcp://127.0.0.1:{port}/{LAB}" for port in (4420, 4421, 4422))
KEYS = {
    "host": SECRETS[1],
    "ctrl": SECRETS[2],
    "wrong": SECRETS[3],
    "tls": TLS_KEY,
    "othertls": OTHER_TLS_KEY,
    "tls384": SHA384_TLS_KEY,
}
ONE_WAY = "--dhchap-secret @host"
BOTH_WAYS = f"{ONE_WAY} --dhchap-ctrl-secret @ctrl"

SET_UP = f"""
modprobe -a nvmet-tcp nvme-tcp loop tls gcm ctr chacha20poly1305
modprobe -qa ghash_generic aes_generic || true
tlshd -s >tlshd.log 2>&1 &
mkdir -p /etc/nvme && echo {HOST} >/etc/nvme/hostnqn && echo {HOSTID} >/etc/nvme/hostid
cp data /run/backing && truncate -s 16M /run/backing
loop=$(losetup -f --show /run/backing)
nvme check-tls-key --keydata {TLS_KEY} -n {HOST} -c {LAB} --identity 1 --insert
cd {NVMET}
mkdir subsystems/{LAB} subsystems/{LAB}/namespaces/1 hosts/{HOST} ports/{{0,1,2}}
echo -n $loop >subsystems/{LAB}/namespaces/1/device_path
echo 1 >subsystems/{LAB}/namespaces/1/enable
ln -s $PWD/hosts/{HOST} subsystems/{LAB}/allowed_hosts/
mkdir ports/0/referrals/standby
for place in ports/0:4420 ports/1:4421 ports/2:4422 ports/0/referrals/standby:4421; do
  for kv in trtype=tcp adrfam=ipv4 traddr=127.0.0.1 trsvcid=${{place#*:}}; do
    echo ${{kv#*=}} >${{place%:*}}/addr_${{kv%=*}}
  done
done
echo 1 >ports/0/referrals/standby/enable
echo tls1.3 >ports/2/addr_tsas
for port in 0 1 2; do ln -s $PWD/subsystems/{LAB} ports/$port/subsystems/; done
"""


@pytest.fixture(scope="module", params=["new", "latest"], ids=["6.12", "7.3"])
def lab(boot, request):
    guest = boot(request.param, {1: (1, "")})
    guest.put("data", DATA)
    guest.ok("\n".join(f"echo {key} >{name}" for name, key in KEYS.items()))
    guest.ok(SET_UP)
    return guest


def shell(lab, *lines):
    """Run command lines in one process, since Python starts slowly here. Each has its result."""
    return lab.python(f"""
import contextlib, io, json, shlex
from nvmecopy.cli.main import run
results = []
for line in {lines!r}:
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
        results.append([run(shlex.split(line)), " ".join(out.getvalue().split())])
print(json.dumps(results))
""").json


def expect(lab, *cases):
    results = shell(lab, *(line for line, _, _ in cases))
    for (line, code, words), result in zip(cases, results, strict=True):
        assert (result[0], words in result[1]) == (code, True), (line, result)


def copy(device, sdlba):
    return f"copy {device} --range 0+2048 --sdlba {sdlba} --via host --verify"


def copied(lab, sdlba):
    return lab.ok(f"dd if=/run/backing skip={sdlba} count=2048 status=none").raw


def set_state(lab, port, state):
    lab.ok(f"echo {state} >{NVMET}/ports/{port}/ana_groups/1/ana_state")


# Linux's target. These run in order: a host's secret cannot be taken away again.


def test_a_closed_path_is_refused_and_the_open_portal_named(lab):
    state = "persistent-loss" if lab.kernel == "latest" else "inaccessible"
    set_state(lab, 0, state)
    set_state(lab, 1, "non-optimized")
    expect(
        lab,
        (
            copy(CLEAR, 4096),
            2,
            f"is {state}. Use a portal that serves namespace 1: {STANDBY} (non-",
        ),
        (f"list {CLEAR}", 0, state),
        (f"caps {CLEAR}", 0, state),
        (f"list {STANDBY}", 0, "non-optimized"),
    )
    set_state(lab, 0, "optimized")
    assert copied(lab, 4096) == bytes(1 << 20)


def test_a_transition_is_waited_out(lab):
    set_state(lab, 0, "change")
    lab.ok(f"""
        nvmecopy {copy(CLEAR, 6144)} 2>said &
        until grep -q Waiting said; do kill -0 $!; sleep 0.1; done
        echo optimized >{NVMET}/ports/0/ana_groups/1/ana_state
        wait $!
    """)
    assert copied(lab, 6144) == DATA


def test_our_host_reaches_nvmet_under_tls(lab):
    expect(
        lab,
        (f"{copy(TLS, 8192)} --tls-key @tls", 0, ""),
        (f"id-ctrl {TLS} --tls-key @othertls", 3, "key in --tls-key"),
        (f"id-ctrl {TLS}", 3, "give its key with --tls-key"),
        (f"id-ctrl {CLEAR} --tls-key @tls", 3, "Check that this port has TLS"),
        (f"id-ctrl {CLEAR} {ONE_WAY}", 3, "would go unused"),
    )
    assert copied(lab, 8192) == DATA


def test_our_host_finds_an_identity_of_version_0(lab):
    lab.ok(f"nvme check-tls-key --keydata $(cat othertls) -n {HOST} -c {LAB} --identity 0 --insert")
    expect(lab, (f"flush {TLS} --tls-key @othertls", 0, ""))


def test_our_host_reaches_nvmet_with_a_sha_384_key(lab):
    lab.ok(f"nvme check-tls-key --keydata $(cat tls384) -n {HOST} -c {LAB} --identity 1 --insert")
    expect(lab, (f"{copy(TLS, 16384)} --tls-key @tls384", 0, ""))
    assert copied(lab, 16384) == DATA


def test_our_host_needs_no_flags_where_nvme_cli_has_saved_its_connection(lab):
    lab.ok(f"""
        nvme connect -t tcp -a 127.0.0.1 -s 4422 -n {LAB} --tls --tls-key $(cat tls) \\
            --dump-config | grep -o '^[][ ].*' | sed 's/connecting.*//' >saved
        nvme disconnect-all; mv saved /etc/nvme/config.json
    """)
    try:
        expect(lab, (f"flush {TLS}", 0, "Using the TLS key from /etc/nvme/config.json."))
    finally:
        lab.ok("rm /etc/nvme/config.json")


def test_our_host_authenticates_one_way(lab):
    lab.ok(f"echo -n {KEYS['host']} >{NVMET}/hosts/{HOST}/dhchap_key")
    expect(
        lab,
        (f"{copy(CLEAR, 10240)} {ONE_WAY}", 0, ""),
        (f"id-ctrl {CLEAR}", 3, "requires in-band authentication"),
        (f"id-ctrl {CLEAR} --dhchap-secret @wrong", 3, "refused the secret in --dhchap-secret"),
        (f"id-ctrl {CLEAR} {BOTH_WAYS}", 3, "--dhchap-ctrl-secret"),
    )
    assert copied(lab, 10240) == DATA


def test_our_host_authenticates_both_ways_and_under_tls(lab):
    lab.ok(f"echo -n {KEYS['ctrl']} >{NVMET}/hosts/{HOST}/dhchap_ctrl_key")
    # Under TLS, Linux 7.3 does not authenticate, whatever secrets it has.
    outcome = (3, "Newer Linux does not under TLS") if lab.kernel == "latest" else (0, "")
    expect(
        lab,
        (f"{copy(CLEAR, 12288)} {BOTH_WAYS}", 0, ""),
        (f"{copy(TLS, 14336)} {BOTH_WAYS} --tls-key @tls", *outcome),
        (f"id-ctrl {CLEAR} {ONE_WAY} --dhchap-ctrl-secret @wrong", 3, "did not prove"),
    )
    assert copied(lab, 12288) == DATA
    assert copied(lab, 14336) == (bytes(1 << 20) if outcome[0] else DATA)


def test_our_host_has_every_hash_group_and_kind_of_secret(lab):
    chosen = lab.python(f"""
from pathlib import Path
from nvmecopy.host.device import Device
from nvmecopy.protocol.fabrics import auth_messages, dhchap
from nvmecopy.transport.base import Options

def reply(self, raw, original=dhchap.HostTransaction.reply):
    print(auth_messages.describe_message(raw).partition(": ")[2])
    return original(self, raw)

dhchap.HostTransaction.reply = reply
host, secrets = Path("{NVMET}/hosts/{HOST}"), {SECRETS!r}
for n, group in auth_messages.GROUPS.items():
    options = Options(60, dhchap_secret=secrets[n % 4], dhchap_ctrl_secret=secrets[(n + 1) % 4])
    (host / "dhchap_key").write_text(options.dhchap_secret)
    (host / "dhchap_ctrl_key").write_text(options.dhchap_ctrl_secret)
    (host / "dhchap_hash").write_text(f"hmac(sha{{256 + n % 3 * 128}})")
    (host / "dhchap_dhgroup").write_text(group)
    Device.open("{CLEAR}", options=options).close()
""").stdout
    groups = ["null", *(f"ffdhe{bits}" for bits in (2048, 3072, 4096, 6144, 8192))]
    assert set(chosen.splitlines()) == {
        f"hash sha{256 + n % 3 * 128}, group {group}." for n, group in enumerate(groups)
    }


# Linux's host.


@pytest.fixture
def serve(lab):
    """Starts `sim serve`, and returns the line that it prints for Linux."""

    def start(flags):
        return lab.ok(f"""
            rm -f served; nvmecopy sim serve --port 4430 {flags} >served 2>log &
            echo $! >pid
            until grep -qs connect served; do kill -0 $!; sleep 0.1; done
            tail -1 served
        """).stdout.strip()

    yield start
    lab.ok("nvme disconnect-all; kill $(cat pid); until grep -q Stopped log; do sleep 0.1; done")


def attach(lab, line):
    """Connect, write and read through the kernel's node, and disconnect."""
    lab.ok(f"""
        {line}
        until disk=$(grep -lx 2 /sys/block/nvme1n*/nsid 2>/dev/null); do sleep 0.1; done
        disk=/dev/$(basename $(dirname $disk)); until [ -b $disk ]; do sleep 0.1; done
        dd if=data of=$disk bs=256k count=1 oflag=direct status=none
        dd if=$disk bs=256k count=1 iflag=direct status=none | cmp -n 256k - data
        nvme disconnect-all
    """)


def refused(lab, line, logged):
    assert lab.run(line).code != 0
    lab.ok(f"until grep -q '{logged}' log; do sleep 0.1; done", timeout=20)


def test_linux_authenticates_to_us(lab, serve):
    line = serve(f"{BOTH_WAYS} --dhchap-hash sha384")
    bare = line.partition(" --dhchap")[0]
    attach(lab, line)
    attach(lab, f"{bare} -S $(cat host)")
    refused(lab, bare, "without authenticating")
    refused(lab, f"{bare} -S $(cat wrong)", "sent a wrong response")
    refused(lab, f"{bare} -S $(cat host) -C $(cat wrong)", "reported: authentication failed")
    # nvme-cli gives a discovery service no secret, but the kernel can.
    lab.ok(f"""
        echo -n nqn=nqn.2014-08.org.nvmexpress.discovery,transport=tcp,traddr=127.0.0.1,\
trsvcid=4430,hostnqn={HOST},hostid={HOSTID},dhchap_secret=$(cat host) >/dev/nvme-fabrics
        nvme get-log /dev/nvme1 --log-id 0x70 --log-len 2048 --raw-binary | grep -aq nvmecopy
    """)


def test_linux_reaches_us_under_tls(lab, serve):
    line = serve("--tls-key @tls")
    bare = line.partition(" --tls")[0]
    refused(lab, bare, "did not start with TLS")
    refused(lab, f"{bare} --tls --tls-key $(cat othertls)", "has another key")
    attach(lab, line)


def test_linux_reaches_us_with_a_sha_384_key(lab, serve):
    attach(lab, serve("--nqn nqn.2026-01.org.example:long --tls-key @tls384"))


def test_linux_reaches_us_with_both_and_an_identity_of_version_0(lab, serve):
    nqn = "nqn.2026-01.org.example:old"
    line = serve(f"--nqn {nqn} {BOTH_WAYS} --dhchap-dhgroup null --tls-key @tls --tls-compat")
    lab.ok(f"nvme check-tls-key --keydata $(cat tls) -n {HOST} -c {nqn} --identity 0 --insert")
    attach(lab, line.partition(" --tls-key")[0])
    assert "has authenticated" in lab.ok("cat log").stdout
