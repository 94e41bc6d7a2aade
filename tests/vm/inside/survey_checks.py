"""Compares the survey with sfdisk and blkid, on disks that the real tools have made."""

import json
import os
import subprocess

from nvmecopy.host.device import Device
from nvmecopy.host.survey import survey

LUKS = "cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 -d /work/key"
RAID = "mdadm -C -q -R -f -l1 -n1 --assume-clean /dev/md0 {p} -e {version}; mdadm -q -S /dev/md0"
# Each fills one partition, {p}.
MAKERS = [
    "mkfs.ext4 -qF -L 'é home' {p}",
    "mkfs.fat -n STICK {p}",
    "mkswap -L spare {p}",
    "pvcreate -qy {p}",
    f"{LUKS} --type luks2 --label vault --luks2-keyslots-size 256k --offset 2048 {{p}}",
    *(RAID.replace("{version}", version) for version in ("1.2", "1.0", "0.90")),
]


def sh(script, check=True):
    done = subprocess.run(["bash", "-ec", script], capture_output=True)
    assert not (check and done.returncode), (script, done.stderr)
    return done.stdout.decode()


def blkid(node):
    found = dict(
        line.split("=", 1) for line in sh(f"blkid -pd -o export {node}", False).splitlines()
    )
    return found.get("TYPE"), found.get("LABEL", "").replace("\\", "")


def content(region):
    signature = region.signature
    return (signature.type, signature.label) if signature else (None, "")


def surveyed(nsid):
    with Device.open(f"/run/ns{nsid}") as device:
        found = survey(device, nsid)
        assert found.unknown is None
        return found, device.namespace(nsid)


def wipe(nsid):
    disk = os.path.realpath(f"/run/blk{nsid}")
    sh(f"blkdiscard -f {disk}; blockdev --rereadpt {disk}")
    return disk


def check_partitioned(nsid, script, makers):
    """Make a table and fill its partitions. Returns the types that both sides agree on."""
    disk = wipe(nsid)
    sh(f"printf '{script}' | sfdisk -q {disk}")
    check_tables(nsid, disk)
    listed = json.loads(sh(f"sfdisk --json {disk}"))["partitiontable"]["partitions"]
    nodes = [each["node"] for each in listed if each["type"] != "5"]
    for node, maker in zip(nodes, makers, strict=False):
        sh(maker.format(p=node))
    found, _ = surveyed(nsid)
    ours = {
        f"{disk}p{r.number}": (r.extent.slba, r.extent.count, r.name, content(r))
        for r in found.regions
        if not r.is_table
    }
    theirs = {
        p["node"]: (p["start"], p["size"], p.get("name", ""), blkid(p["node"])) for p in listed
    }
    assert ours == theirs, (ours, theirs)
    return [each[-1][0] for each in ours.values()]


def check_tables(nsid, disk):
    """On a disk that was blank, whatever sfdisk wrote must lie in the tables that were found."""
    found, namespace = surveyed(nsid)
    size = namespace.format.data_size
    with open(disk, "rb") as file:
        raw = bytearray(file.read())
    for region in found.regions:
        if region.is_table:
            table = slice(region.extent.slba * size, region.extent.end * size)
            assert any(raw[table]), region
            raw[table] = bytes(region.extent.count * size)
    assert raw == bytes(len(raw))


def check_whole(nsid, maker):
    disk = wipe(nsid)
    sh(maker.format(p=disk))
    (region,) = surveyed(nsid)[0].regions
    assert (region.kind, content(region)) == ("namespace", blkid(disk)), region
    return region.signature.type
