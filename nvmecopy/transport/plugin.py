"""The face of a plug-in's transport, which shows only the members that docs/api.md lists.

`Transport` gains members from release to release, and a plug-in that is older may use the same
names for things of its own. Behind this face, the rest of nvmecopy sees their defaults.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from nvmecopy.errors import NvmeCopyError, TransportError
from nvmecopy.transport.base import Outcome, Request, Response, Traits, Transport


def _forwarded(name: str) -> Any:
    return property(attrgetter(f"_plugin.{name}"))


class PluginTransport(Transport):
    """Passes the documented members on to a plug-in's transport."""

    name = _forwarded("name")
    nsid = _forwarded("nsid")
    claim = _forwarded("claim")

    def __init__(self, plugin: Transport) -> None:
        self._plugin = plugin

    @property
    def traits(self) -> Traits:
        """Gathered at each use, since a plug-in may learn its limits from its first command."""
        return Traits.declared_by(self._plugin)

    def execute(self, request: Request) -> Response:
        response = self._plugin.execute(request)
        if response is None:
            raise TypeError("execute returned None, not a Response")
        return response

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        try:
            self._plugin.submit(batch)
        except NvmeCopyError as error:
            # Our own transports refuse a batch whole. A plug-in may have sent part of it.
            raise TransportError(str(error), sent=True) from error

    def reap(self, seconds: float) -> list[tuple[int, Outcome]]:
        outcomes = list(self._plugin.reap(seconds))
        for _, outcome in outcomes:
            if not isinstance(outcome, Outcome):
                raise TypeError(f"reap returned {outcome!r}, not a Response or a TransportError")
        return outcomes

    def close(self) -> None:
        try:
            self._plugin.close()
        except Exception as error:
            # Every command has ended, and the report on them is still to be printed.
            warnings.warn(f"{self.name} could not be closed: {error!r}", stacklevel=1)
