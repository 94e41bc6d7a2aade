"""Checking the numbers and buffers that a program passes to the API."""

from __future__ import annotations

from numbers import Integral, Real

from nvmecopy.errors import InputError
from nvmecopy.files import is_file_name
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.transport.base import KEY_OPTIONS, Options

_LONGEST_TIMEOUT = (1 << 32) / 1000  # seconds; Linux takes 32 bits of milliseconds


def whole(name: str, value: object, width: int = 64) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) >> width:
        raise InputError(
            f"{name} is {value!r}. Give a whole number from 0 to {(1 << width) - 1:#x}."
        )
    return int(value)


def optional_nsid(nsid: object) -> int | None:
    return None if nsid is None else whole("nsid", nsid, 32)


def checked_options(options: object) -> Options:
    """Return the options to open a device with. No message shows a text, which may be a key."""
    if options is None:
        return Options()
    if not isinstance(options, Options):
        raise InputError(f"options is a {type(options).__name__}. Give an Options.")
    timeout: object = options.timeout
    is_duration = isinstance(timeout, Real) and 0 <= float(timeout) < _LONGEST_TIMEOUT
    if timeout is not None and not is_duration:
        raise InputError(f"timeout is {timeout!r}. Give seconds, up to {_LONGEST_TIMEOUT:.0f}.")
    for name in ("hostnqn", "hostid", *KEY_OPTIONS):
        text = getattr(options, name)
        if text not in (None, "") and not (isinstance(text, str) and is_file_name(text)):
            raise InputError(f"{name} is not plain text. Give a string, or None.")
    return options._replace(
        header_digest=bool(options.header_digest), data_digest=bool(options.data_digest)
    )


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
