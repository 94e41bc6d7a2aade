"""The man page of range files."""

from __future__ import annotations

from collections.abc import Mapping

from nvmecopy.cli.manual import roff
from nvmecopy.plan.formats.range_entry import LENGTH_KEYS, MAX_RANGES
from nvmecopy.plan.formats.range_file import MAX_BYTES, MAX_DOCUMENTS
from nvmecopy.plan.formats.schema import DESTINATION_MEANINGS, JOB_MEANINGS, RANGE_MEANINGS
from nvmecopy.plan.job import JOB_SWITCHES, PI_MODES

YAML_EXAMPLE = """\
destination: {nsid: 1, slba: 10001}
ranges:
  - {slba: 101, count: 50}
  - {slba: 2300, last: 2399}
  - {nsid: 2, slba: 0x14b, nlb: 9}
"""
CSV_EXAMPLE = """\
nsid,slba,count
1,101,50
2,0x14b,10
"""

_DESCRIPTION = [
    "A range file tells 'nvmecopy copy --ranges' which blocks go where. It never names the "
    "device, and flags override it.",
    "In YAML or JSON it is a mapping with the keys below, or just the list of ranges. Several "
    "YAML documents in one file are several copies. They run in order, and all are checked "
    "before the first is sent.",
    "In CSV or TSV, a header names keys of a range, and each row is one range. --sdlba gives the "
    "destination.",
    f"A file holds at most {MAX_BYTES >> 20} MiB, {MAX_RANGES:,} ranges and {MAX_DOCUMENTS:,} "
    "copies.",
]
_NUMBERS = [
    "Numbers are decimal, 0x2b or 2Bh, with optional underscores. A spreadsheet's 50.0 is 50.",
    "slba and count may be sizes in KiB, MiB, GiB or TiB, which must make whole blocks of their "
    "namespace. A count of all reaches the end of the namespace.",
    "A guess would overwrite the wrong blocks, so these are refused, with the line and advice: "
    "a leading zero as in 010, 1:30, 1M, 1GB, fractions, negative numbers, duplicate keys, "
    "unknown keys, and the key 'blocks', which is 0's based in nvme-cli.",
]
_EDITORS = [
    "'nvmecopy completion schema' prints a JSON Schema. Editors that use the YAML language "
    "server complete and check a file that starts with:",
    "# yaml-language-server: $schema=ranges.schema.json\n",
]
_VALUES = {"pi": "|".join(PI_MODES), "destination": "MAPPING", "ranges": "LIST"} | dict.fromkeys(
    (*JOB_SWITCHES, "fco"), "true|false"
)


def ranges_page() -> str:
    lengths = f"A range needs slba and exactly one of {', '.join(LENGTH_KEYS)}."
    return roff.document(
        "nvmecopy-ranges",
        5,
        "The blocks of a copy, as a file.",
        {
            "DESCRIPTION": roff.paragraphs(_DESCRIPTION),
            "KEYS": [
                *(".SS Of a copy", *_keys(JOB_MEANINGS)),
                *(".SS Of the destination", *_keys(DESTINATION_MEANINGS)),
                *(".SS Of a range", *roff.prose(lengths), *_keys(RANGE_MEANINGS)),
            ],
            "NUMBERS": roff.paragraphs(_NUMBERS),
            "EDITORS": roff.paragraphs(_EDITORS),
            "EXAMPLES": roff.paragraphs(["In YAML:", YAML_EXAMPLE, "In CSV:", CSV_EXAMPLE]),
            "SEE ALSO": [f"{roff.reference('nvmecopy')},", roff.reference("nvmecopy-copy")],
        },
    )


def _keys(meanings: Mapping[str, str]) -> roff.Lines:
    return roff.items(
        (f"{roff.bold(key)}: {roff.italic(_VALUES.get(key, 'NUM'))}", text)
        for key, text in meanings.items()
    )
