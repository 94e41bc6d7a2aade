"""Small drives to soak, and ways to cut their power."""

import json

from nvmecopy.host.device import Device
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.soak.check import Check
from nvmecopy.soak.run import Soak, SoakOptions
from nvmecopy.soak.space import choose_areas

PLAIN = {"size": 2048, "pattern": 0}
TYPE_1 = PLAIN | {"metadata": 8, "pi_type": 1}
ZONED = PLAIN | {"zones": {"size": 512, "capacity": 400, "max_open": 1, "max_active": 1}}
LIMITS = {"mssrl": 32, "mcl": 96, "msrc": 7, "mdts": 4}
LARGE = {"block": 4096, "size": 512, "pattern": 0}
WIDE = LARGE | {"metadata": 16, "pi_type": 2, "guard": 64, "sts": 18}

# Drives that keep every rule, each in other ways: their namespaces, and the keys of their profiles.
HONEST = {
    "plain, PI and zones": ([PLAIN, TYPE_1, ZONED], {"awupf": 7}),
    "one source namespace": (
        [PLAIN, PLAIN],
        {"nawupf": 15, "nabspf": 15, "nabo": 3, "dlfeat": 2, "source_namespaces": 1},
    ),
    "multiple atomicity": (
        [PLAIN | {"mam": True}, TYPE_1 | {"pi_type": 3}],
        {"nawupf": 7, "nabspf": 7, "dlfeat": 0x19},
    ),
    "metadata, no NVMCSA": (
        [PLAIN | {"metadata": 16}, TYPE_1 | {"metadata": 16, "extended": True}],
        {"nvmcsa": False, "formats": [0], "awupf": 15, "dlfeat": 0x12},
    ),
    "wide guards": ([WIDE, LARGE], {"awupf": 3, "dlfeat": 0, "fast_copy": "none"}),
    "only zones": (
        [ZONED | {"metadata": 8, "pi_type": 1}],
        {"awupf": 7, "without": ["write-zeroes"]},
    ),
}


def profile(folder, *namespaces, **keys):
    """Write a profile, and return its path."""
    path = folder / "profile.yaml"
    path.write_text(json.dumps(LIMITS | {"namespaces": namespaces or [PLAIN, PLAIN]} | keys))
    return path


def image(nvmecopy, folder, *namespaces, **keys):
    """Make an image, and return its DEVICE."""
    path = folder / "drive.img"
    made = nvmecopy("sim create --force", path, "--profile", profile(folder, *namespaces, **keys))
    assert made.code == 0, made
    return f"sim:{path}"


def whole(device):
    return [parse_range(f"{nsid}:0+all") for nsid in device.nsids]


def soak(device, scratch=None, *, seed=0, commands=1, say=lambda _: None, **options):
    """Run a soak. One command is enough to ask for one round, which has about a thousand."""
    scratch = whole(device) if scratch is None else list(map(parse_range, scratch))
    options = SoakOptions(seed=seed, commands=commands, **options)
    run = Soak(device, choose_areas(device, scratch), options, say)
    run.run()
    return run


def cut(nvmecopy, name, journal, nth, *, seed=0, command="any", block=1, **options):
    """Soak until the power goes at the nth command, and takes the write cache with it."""
    fault = f"power-loss --lose-cache --command {command} --nth {nth} --block {block}"
    assert nvmecopy(f"sim fault {name.removeprefix('sim:')} {fault}").code == 0
    with Device.open(name) as device:
        run = soak(device, seed=seed, commands=10_000, journal=str(journal), **options)
    assert run.error.exit_code == 3, (run.error, run.story)
    return run


def check(name, journal):
    with Device.open(name) as device:
        judged = Check(device, str(journal), lambda _: None)
        judged.run(1, lambda: None)
    return judged
