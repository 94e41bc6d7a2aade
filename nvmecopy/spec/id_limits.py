"""Identify Controller for the NVM command set (CNS 06h): limits of commands that move no data."""

from __future__ import annotations

from nvmecopy.spec.wire import Wire, number


class NvmController(Wire):
    """The first three count as MDTS does. In every field, 0 is no limit."""

    SIZE = 4096

    vsl: int = number(0, 1, "Verify Size Limit")
    wzsl: int = number(1, 1, "Write Zeroes Size Limit")
    wusl: int = number(2, 1, "Write Uncorrectable Size Limit")
    dmrl: int = number(3, 1, "Dataset Management Ranges Limit")
    dmrsl: int = number(4, 4, "Dataset Management Range Size Limit")
    dmsl: int = number(8, 8, "Dataset Management Size Limit")
