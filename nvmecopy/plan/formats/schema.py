"""What each key of a range file means, and the JSON Schema that gives editors completion."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from nvmecopy.plan import fields
from nvmecopy.plan.formats.range_entry import LENGTH_KEYS, RANGE_KEYS
from nvmecopy.plan.job import DESTINATION_WIDTHS, JOB_SWITCHES, JOB_WIDTHS, PI_MODES, RANGE_WIDTHS

JOB_MEANINGS = {
    "destination": "Where the first block goes. The others follow it.",
    "ranges": "The sources, in the order in which they are written to the destination.",
    "pi": "What to do with protection information: choose by the formats (auto), pass it through, "
    "replace it, or keep all but the reference tags.",
    **fields.meanings("job"),
}
DESTINATION_MEANINGS = fields.meanings("destination")
_RANGE_MEANINGS = fields.meanings("range") | {
    "last": "The last block, inclusive.",
    "nlb": "The number of blocks less one, as on the wire.",
}
RANGE_MEANINGS = {key: _RANGE_MEANINGS[key] for key in RANGE_KEYS}

_HEX = "[0-9a-fA-F]+(_[0-9a-fA-F]+)*"
# YAML leaves 2Bh, and in its version 1.2 also 10_000, as text.
_NUMBER = f"^(0|[1-9][0-9]*(_[0-9]+)*|0[xX]_?{_HEX}|{_HEX}[hH])$"
_SIZE = r"|^(0|[1-9][0-9]*(_[0-9]+)*)(\.[0-9]+)? ?[KMGT]iB$"


def json_schema() -> dict[str, Any]:
    """Return the schema of one YAML document. It knows keys and words in their usual spelling."""
    a_range = _mapping(RANGE_MEANINGS, RANGE_WIDTHS | {"last": 64, "nlb": 64}, fco=_switch())
    a_range["properties"]["count"]["minimum"] = 1
    a_range["properties"]["count"]["pattern"] += f"{_SIZE}|^all$"
    destination = _mapping(DESTINATION_MEANINGS, DESTINATION_WIDTHS)
    for side in (a_range, destination):
        side["properties"]["slba"]["pattern"] += _SIZE
    a_range |= {"required": ["slba"], "oneOf": [{"required": [key]} for key in LENGTH_KEYS]}
    ranges = {"type": "array", "minItems": 1, "items": {"$ref": "#/definitions/range"}}
    job = _mapping(
        JOB_MEANINGS,
        JOB_WIDTHS,
        destination=destination,
        ranges=ranges,
        pi={"enum": list(PI_MODES)},
        **dict.fromkeys(JOB_SWITCHES, _switch()),
    )
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "nvmecopy range file",
        "description": "One copy: a destination and its ranges, or just the list of ranges.",
        **job,
        **ranges,
        "type": ["object", "array"],
        "required": ["ranges"],
        "definitions": {"range": a_range},
    }


def _mapping(
    meanings: Mapping[str, str], widths: Mapping[str, int], **others: dict[str, Any]
) -> dict[str, Any]:
    properties = {
        key: {"description": text, **(others.get(key) or _number(widths[key]))}
        for key, text in meanings.items()
    }
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _number(bits: int) -> dict[str, Any]:
    largest = (1 << bits) - 1
    return {"type": ["integer", "string"], "minimum": 0, "maximum": largest, "pattern": _NUMBER}


def _switch() -> dict[str, Any]:
    return {"enum": [True, False, "yes", "no", "on", "off", 1, 0]}
