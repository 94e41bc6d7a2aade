"""Helpers that tests in several folders use."""

import json
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parent.parent
CAPTURES = ROOT / "tests" / "data" / "captures"


def missing(reason):
    """Skip for users. CI sets NVMECOPY_REQUIRE_TOOLS, so that there nothing is skipped unseen."""
    if os.environ.get("NVMECOPY_REQUIRE_TOOLS"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require_tool(name):
    return shutil.which(name) or missing(f"{name} is not installed")


def capture(name):
    return (CAPTURES / name).read_bytes()


class Result(NamedTuple):
    code: int
    raw: bytes  # standard output
    err: str

    @property
    def out(self):
        return self.raw.decode()

    @property
    def json(self):
        return json.loads(self.raw)
