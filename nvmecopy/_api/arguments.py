"""Checking the numbers and buffers that a program passes to the API."""

from __future__ import annotations

from numbers import Integral

from nvmecopy.errors import InputError
from nvmecopy.protocol.identify.facts import Namespace


def whole(name: str, value: object, width: int = 64) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) >> width:
        raise InputError(
            f"{name} is {value!r}. Give a whole number from 0 to {(1 << width) - 1:#x}."
        )
    return int(value)


def optional_nsid(nsid: object) -> int | None:
    return None if nsid is None else whole("nsid", nsid, 32)


def count_blocks(namespace: Namespace, data: bytes, metadata: bytes) -> int:
    """Return how many blocks a caller's buffers hold, if both hold the same whole number."""
    for name, buffer in (("data", data), ("metadata", metadata)):
        if not isinstance(buffer, bytes | bytearray):
            raise InputError(f"{name} is a {type(buffer).__name__}. Give bytes.")
    format = namespace.format
    count, rest = divmod(len(data), format.data_size)
    if rest or not count:
        raise InputError(
            f"data has {len(data)} bytes. Give one or more whole blocks of {format.data_size}."
        )
    if len(metadata) not in (0, count * format.metadata_size):
        raise InputError(
            f"metadata has {len(metadata)} bytes, but this much data in {namespace.name} takes "
            f"{count * format.metadata_size}. Give that much, or none."
        )
    return count
