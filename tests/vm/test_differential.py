"""The simulator and QEMU agree on random raw commands, but for inside/deviations.py."""

import json

import pytest

from tests.vm.inside.deviations import DEVIATIONS

SEED, COMMANDS = 4130, 1500
LIMITS = {"mssrl": 16, "mcl": 24, "msrc": 3}
WIDE = {"block": 4096, "metadata": 16, "guard": 64}
# In a profile's words. Each format that appears twice can be copied across namespaces.
FORMATS = [
    *[{"block": 512}] * 2,
    *[{"block": 512, "metadata": 8, "pi_type": 1}] * 2,
    *[{**WIDE, "pi_type": 1}] * 2,
    {**WIDE, "pi_type": 2},
    {"block": 4096},
    {"block": 512, "metadata": 8},
    {"block": 512, "metadata": 8, "pi_type": 3, "extended": True},
    {"block": 512, "metadata": 16, "pi_type": 2},
    {"block": 512, "metadata": 16, "pi_type": 1, "pi_position": "first"},
]


def for_qemu(format):
    properties = LIMITS | {
        "logical_block_size": format["block"],
        "physical_block_size": format["block"],
        "ms": format.get("metadata", 0),
        "mset": int("extended" in format),
        "pi": format.get("pi_type", 0),
        "pil": int("pi_position" in format),
        "pif": 2 * ("guard" in format),
    }
    return 1, ",".join(f"{name}={value}" for name, value in properties.items())


def for_simulator(format):
    return format | {"size": (1 << 20) // (format["block"] + format.get("metadata", 0))}


@pytest.fixture(scope="module")
def report(boot):
    guest = boot("old", dict(enumerate(map(for_qemu, FORMATS), 1)))
    guest.put("qemu.yaml", json.dumps(LIMITS | {"namespaces": list(map(for_simulator, FORMATS))}))
    program = f"python3 -m tests.vm.inside.differential qemu.yaml {SEED} {COMMANDS}"
    return guest.ok(program, timeout=900).json


def test_status_data_and_pi_are_the_same(report):
    assert not report["unexplained"], "\n".join(report["unexplained"])


def test_every_listed_deviation_still_occurs(report):
    assert set(report["deviated"]) == set(DEVIATIONS)


def test_the_commands_reach_every_format_and_status(report):
    assert all(report["copied"].get(f"{format}h", 0) >= 20 for format in range(4))
    statuses = "000h 002h 00Bh 080h 181h 183h 185h 187h 282h 283h 284h 285h"
    assert set(report["agreed"]) == set(statuses.split())
    assert sum(report["agreed"].values()) > 0.8 * COMMANDS
