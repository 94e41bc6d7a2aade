"""What each key of a range file means, and the JSON Schema that gives editors completion."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from nvmecopy.plan.formats.range_entry import LENGTH_KEYS, RANGE_KEYS
from nvmecopy.plan.formats.range_file import JOB_KEYS
from nvmecopy.plan.job import DESTINATION_WIDTHS, JOB_SWITCHES, JOB_WIDTHS, PI_MODES, RANGE_WIDTHS


def _meanings(keys: Iterable[str], **texts: str) -> dict[str, str]:
    """The reader's table decides which keys there are."""
    return {key: texts[key] for key in keys}


JOB_MEANINGS = _meanings(
    JOB_KEYS,
    destination="Where the first block goes. The others follow it.",
    ranges="The sources, in the order in which they are written to the destination.",
    pi="What to do with protection information: choose by the formats (auto), pass it through, "
    "replace it, or keep all but the reference tags.",
    format="The descriptor format, 0 to 3. Without it, the simplest that serves.",
    prinfor="PRINFO for the read side, in place of pi.",
    prinfow="PRINFO for the write side, in place of pi.",
    dtype="The directive type.",
    dspec="The directive's value.",
    stcr="Check storage tags on the read side.",
    stcw="Check storage tags on the write side.",
    fua="Complete only once the data is on the media.",
    limited_retry="Ask the controller for limited retry efforts.",
)
DESTINATION_MEANINGS = _meanings(
    DESTINATION_WIDTHS,
    nsid="The namespace. Without it, that of -n or of the device's node, or 1 on a simulator.",
    slba="The first block to write.",
    ref_tag="The first block's reference tag.",
    storage_tag="The storage tag.",
    app_tag="The application tag.",
    app_tag_mask="Which bits of the application tag the write side checks.",
    cetype="The command extension type of the write side.",
    cev="The command extension value of the write side.",
)
RANGE_MEANINGS = _meanings(
    RANGE_KEYS,
    slba="The first block to read.",
    count="The real number of blocks.",
    last="The last block, inclusive.",
    nlb="The number of blocks less one, as on the wire.",
    nsid="The namespace. Without it, the destination's.",
    fco="Fast Copy Only: fail unless the controller can copy this range fast.",
    ref_tag="The reference tag expected of the first block.",
    storage_tag="The expected storage tag.",
    app_tag="The expected application tag.",
    app_tag_mask="Which bits of the application tag are checked.",
    cetype="The range's command extension type.",
    cev="The range's command extension value.",
)

_HEX = "[0-9a-fA-F]+(_[0-9a-fA-F]+)*"
# YAML leaves 2Bh, and in its version 1.2 also 10_000, as text.
_NUMBER = f"^(0|[1-9][0-9]*(_[0-9]+)*|0[xX]_?{_HEX}|{_HEX}[hH])$"


def json_schema() -> dict[str, Any]:
    """Of one YAML document. Keys and words are in their usual spelling, which is lower case."""
    a_range = _mapping(RANGE_MEANINGS, RANGE_WIDTHS | {"last": 64, "nlb": 64}, fco=_switch())
    a_range["properties"]["count"]["minimum"] = 1
    a_range |= {"required": ["slba"], "oneOf": [{"required": [key]} for key in LENGTH_KEYS]}
    ranges = {"type": "array", "minItems": 1, "items": {"$ref": "#/definitions/range"}}
    job = _mapping(
        JOB_MEANINGS,
        JOB_WIDTHS,
        destination=_mapping(DESTINATION_MEANINGS, DESTINATION_WIDTHS),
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
    most = (1 << bits) - 1
    return {"type": ["integer", "string"], "minimum": 0, "maximum": most, "pattern": _NUMBER}


def _switch() -> dict[str, Any]:
    return {"enum": [True, False, "yes", "no", "on", "off", 1, 0]}
