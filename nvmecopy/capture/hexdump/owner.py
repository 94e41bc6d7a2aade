"""Whose hexadecimal it is, by the words around it, and what its bytes must then show.

Any 16 bytes are a completion and any 64 a command, so bytes alone prove little. The label before
a row, or else the heading above the dump, says whose they are. The less that points to NVMe, the
more the bytes themselves must look like NVMe's.
"""

from __future__ import annotations

import re
from enum import Enum, auto
from typing import NamedTuple

from nvmecopy.capture.hexdump.row import label_of

_LONGEST_HEADING = 60  # a longer line is a sentence, such as "We sent this command to three ..."

# nvme-cli's headings, and the kind of structure below each. None is one that we do not decode.
_HEADINGS = {
    r"get-feature:(?:0x)?16\b": "host-behavior",
    r"\blog-id:1\b": "error-log",
    r"get-feature:|^vs\[\]|^metadata\s*:\s*\d+ bytes|\blog-id:\d": None,
    r"\bcommand (?!identify|get features).{1,40} is success and result": None,
}
_RESULT = re.compile(r"\bis success and result|\bnvme command result:")
_WORD = re.compile(r"\b(?![0-9a-f]+\b)[a-z]\w+")
# Words that could stand before anybody's dump.
_NEUTRAL = frozenset(["data", "buf", "buffer", "payload", "dump", "hex", "bytes", "debug", "info"])


class Owner(Enum):
    """What the words around a dump say."""

    NVME = auto()  # "SQE:", "nvme nvme0:"
    NOBODY = auto()  # there are none, or only such as "data:"
    UNKNOWN = auto()  # words that we do not know, outside a log: "Here it is:"
    OTHER = auto()  # the same in a log: "AER: TLP Header:", "mlx5_0: dump error cqe"
    UNDECODED = auto()  # NVMe data of another kind: "get-feature:0x0c", "vs[]:"


class Origin(NamedTuple):
    """What is known of a dump before its bytes are read."""

    owner: Owner = Owner.NOBODY
    label: str | None = None  # "sqe", "cqe" or "ranges", which is only a hint
    kind: str | None = None  # a structure that a tool's heading names
    logged: bool = False  # whether it stands in a log
    nsid: int | None = None  # of that structure
    is_data: bool = False  # whether a command returned it, so that it is no command itself


def origin_of(prefix: str, heading: str, *, logged: bool) -> Origin:
    """Return the origin of a dump, from the text before its first row and in the line above."""
    for pattern, kind in _HEADINGS.items():
        if re.search(pattern, heading):
            return Origin(Owner.NVME if kind else Owner.UNDECODED, None, kind, logged)
    if _RESULT.search(heading):
        return Origin(Owner.NVME, None, None, logged, is_data=True)
    short = len(heading) < _LONGEST_HEADING or "{" in heading
    heads = heading.endswith(":") or "dump" in heading or (short and label_of(heading))
    # The words before the row itself count for more than the line above.
    prefix_tells = _strange(prefix) or label_of(prefix)
    text = f"{heading} {prefix}" if heads and not prefix_tells else prefix
    label = label_of(text if short else prefix)
    if _strange(text) and logged:
        owner = Owner.OTHER
    elif label or ("nvme" in text and not _strange(text)):
        owner = Owner.NVME
    else:
        owner = Owner.UNKNOWN if _strange(text) else Owner.NOBODY
    return Origin(owner, label, None, logged)


def _strange(text: str) -> bool:
    """Whether there are words that are neither NVMe's nor neutral."""
    words = _WORD.findall(text)
    return any(not (w in _NEUTRAL or w.startswith("nvme") or label_of(w)) for w in words)
