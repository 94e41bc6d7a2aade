"""Standard streams that are closed, full or unread."""

from __future__ import annotations

import io
import os
import sys
from typing import Any


class Descriptor(io.FileIO):
    """Remembers a failed write, so that it is known for what it is wherever it surfaces."""

    failure: OSError | None = None
    forgiving = False  # whether what cannot be written is just dropped

    def write(self, raw: Any) -> int:
        try:
            return super().write(raw)
        except OSError as error:
            self.failure = error
            if not self.forgiving:
                raise
            return len(raw)


def watch_streams() -> Descriptor:
    """Returns standard output's. A message that cannot be written never stops a command."""
    results = _watch("stdout")
    messages = _watch("stderr")
    messages.forgiving = True
    return results


def _watch(name: str) -> Descriptor:
    stream = getattr(sys, name)
    if stream is None:
        # Closed by the caller. Its number must not go to the next device that is opened.
        descriptor = Descriptor(os.devnull, "w")
    else:
        descriptor = Descriptor(stream.fileno(), "w", closefd=False)
    watched = io.TextIOWrapper(
        io.BufferedWriter(descriptor),
        encoding=stream.encoding if stream else "utf-8",
        errors="backslashreplace",
        line_buffering=bool(stream and (stream.line_buffering or stream.write_through)),
    )
    setattr(sys, name, watched)
    return descriptor
