"""Keeping deallocated blocks readable for the time of a soak or a check."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nvmecopy.conform.features import Features
from nvmecopy.conform.probe import Skip
from nvmecopy.host.device import Device
from nvmecopy.soak.space import Space


@contextmanager
def blanks_readable(device: Device, space: Space, say: Callable[[str], None]) -> Iterator[str]:
    """Turn DULBE off within the block, so that deallocated blocks can be read and copied.

    It yields why that could not be done, or an empty string.
    """
    features = Features(device, lambda: device)
    try:
        trouble = ""
        try:
            for area in space.areas.values():
                features.need_dulbe(area.namespace, on=False)
        except Skip as reason:
            trouble = str(reason)
        yield trouble
    finally:
        for sentence in features.restore():
            say(sentence)
