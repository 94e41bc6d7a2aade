"""Identify data as nvme-cli's `-o json` prints it, whose keys are our layouts' names."""

from __future__ import annotations

import json
from typing import Any

from nvmecopy.capture.exchange import Bits, Exchange
from nvmecopy.capture.layouts import STRUCTURES
from nvmecopy.errors import InputError
from nvmecopy.protocol.wire import Array, Field, Wire

MARKS = {"vid": "id-ctrl", "nsze": "id-ns", "elbafs": "nvm-id-ns"}


def read_identify_json(text: str) -> Exchange:
    """Lines around the document, such as the command that printed it, are ignored."""
    try:
        document, _ = json.JSONDecoder().raw_decode(text, text.find("{") if "{" in text else 0)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: the JSON is damaged: {error.msg}.") from None
    except (ValueError, RecursionError):
        raise InputError("the JSON has a number or a nesting that Identify data has not.") from None
    keys = document if isinstance(document, dict) else {}
    kind = next((kind for mark, kind in MARKS.items() if mark in keys), None)
    if kind is None:
        raise InputError("this JSON is not that of nvme id-ctrl, id-ns or nvm-id-ns.")
    layout, bits = STRUCTURES[kind], Bits()
    for name, field in layout.FIELDS.items():
        if name in document:
            try:
                bits.put_field(field, _value(field, document[name]))
            except (ValueError, TypeError, AttributeError, OverflowError):
                raise InputError(f"the JSON's {name} is not a value that fits the field.") from None
    exchange = Exchange("json")
    exchange.kind, exchange.data_known = kind, bits.known
    exchange.data = bits.value.to_bytes(layout.SIZE, "little")
    return exchange


def _value(field: Field, value: Any) -> object:
    if isinstance(field, Array):
        return [_item(field.item, entry) for entry in value]
    example = field.to_value(0)
    if isinstance(example, bytes):
        return bytes.fromhex(value.replace("-", ""))
    if isinstance(value, float) and not (value.is_integer() and value < 1 << 53):
        raise ValueError(value)
    return value if isinstance(example, str) else int(value)


def _item(layout: type[Wire], entry: dict[str, Any]) -> Wire:
    values = {key.replace("-", "_"): value for key, value in entry.items()}
    return layout(**{name: value for name, value in values.items() if name in layout.FIELDS})
