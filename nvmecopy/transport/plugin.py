"""The face of a plug-in's transport, which shows only the members that docs/api.md lists.

`Transport` gains members from release to release, and a plug-in that is older may use the same
names for things of its own. Behind this face, the rest of nvmecopy sees their defaults.
"""

from __future__ import annotations

from operator import attrgetter
from typing import Any

from nvmecopy.transport.base import Request, Response, Traits, Transport


def _forwarded(name: str) -> Any:
    return property(attrgetter(f"_plugin.{name}"))


class PluginTransport(Transport):
    """Passes the documented members on to a plug-in's transport."""

    name = _forwarded("name")
    nsid = _forwarded("nsid")
    claim = _forwarded("claim")
    submit = _forwarded("submit")
    reap = _forwarded("reap")

    def __init__(self, plugin: Transport) -> None:
        self._plugin = plugin
        self.traits = Traits.declared_by(plugin)

    def execute(self, request: Request) -> Response:
        return self._plugin.execute(request)

    def close(self) -> None:
        self._plugin.close()
