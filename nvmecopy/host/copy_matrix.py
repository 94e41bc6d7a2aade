"""Which namespace can copy to which, and how. The planner is asked, so the two cannot differ."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.plan.planner import plan_host, plan_offload
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.protection.compatibility import Handling


class Route(NamedTuple):
    """How a default `copy` gets from one namespace to another."""

    via: str | None  # "offload", "host", or None for no way at all
    format: int | None = None  # of the descriptors
    pi: Handling | None = None  # what --pi auto does


class RouteGroup(NamedTuple):
    """One route, which leads from any of the sources to any other of the destinations."""

    sources: list[int]
    destinations: list[int]
    route: Route


class CopyMatrix:
    """The routes between namespaces. Alike ones share an answer, so a thousand cost little."""

    def __init__(self, controller: IdentifyController, namespaces: Iterable[Namespace]) -> None:
        self._controller = controller
        groups: dict[object, list[Namespace]] = {}
        for namespace in namespaces:
            groups.setdefault(_kind(namespace), []).append(namespace)
        self._groups = list(groups.values())
        self._known: dict[object, Route] = {}

    def within(self, namespace: Namespace) -> Route:
        """Return the route of a copy that stays in one namespace."""
        return self._route(namespace, namespace, cross=False)

    def between(self, source: Namespace, destination: Namespace) -> Route:
        """Return the route from a namespace like `source` to another like `destination`."""
        return self._route(source, destination, cross=True)

    def links(self, into: Namespace | None = None) -> list[RouteGroup]:
        """Return every route from one namespace to another, or only those that lead `into` one."""
        destination_groups = [[into]] if into else self._groups
        found = []
        for sources in self._groups:
            for destinations in destination_groups:
                starts = [namespace.nsid for namespace in sources]
                ends = [namespace.nsid for namespace in destinations]
                if len(ends) == 1:  # a namespace's route to itself is `within`
                    starts = [nsid for nsid in starts if nsid != ends[0]]
                route = self.between(sources[0], destinations[0])
                if starts and route.via:
                    found.append(RouteGroup(starts, ends, route))
        return found

    def _route(self, source: Namespace, destination: Namespace, *, cross: bool) -> Route:
        key = (_kind(source), _kind(destination), cross)
        if key not in self._known:
            self._known[key] = self._plan(source, destination, cross)
        return self._known[key]

    def _plan(self, source: Namespace, destination: Namespace, cross: bool) -> Route:
        """Plan a trial job from namespace 2 to namespace 1, of one block of the larger size."""
        job_bytes = max(source.format.data_size, destination.format.data_size)
        source_blocks = job_bytes // source.format.data_size
        destination_blocks = job_bytes // destination.format.data_size
        job = Job(Destination(1), [Range(0, source_blocks, nsid=2 if cross else None)])
        pair = {
            1: destination._replace(nsid=1, size=1 + destination_blocks),
            2: source._replace(nsid=2, size=source_blocks),
        }
        facts = Facts(pair, self._controller.replace(nn=2))
        try:
            plan = plan_offload(job, 1, facts)
        except InputError:
            try:
                plan = plan_host(job, 1, facts, 1)
            except InputError:
                return Route(None)
        return Route(plan.via, plan.format if plan.via == "offload" else None, plan.handlings[0])


def _kind(namespace: Namespace) -> object:
    """Return all that a namespace's routes depend on."""
    states_limits = bool(namespace.identify.mssrl and namespace.identify.mcl)
    return namespace.format, namespace.write_protected, states_limits
