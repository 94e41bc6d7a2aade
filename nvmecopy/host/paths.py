"""Subsystems that Linux reaches through several controllers.

The kernel then picks a controller for each command, among the paths of that command's namespace.
Two things follow. A feature such as CDFE belongs to one controller, so it must be set on all of
them. And a Copy goes by a path of its destination, which may not reach its sources.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager

from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.protocol.ana import ANA_STATES, AnaState
from nvmecopy.protocol.commands.admin import Feature, SetFeatures
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.transport.base import Path, Request, Response, Transport

# Linux uses the first of these that a namespace has. A transition may end well, so it comes next.
_BEST_FIRST = (
    AnaState.OPTIMIZED,
    AnaState.NON_OPTIMIZED,
    AnaState.CHANGE,
    AnaState.INACCESSIBLE,
    AnaState.PERSISTENT_LOSS,
)
_USABLE = _BEST_FIRST[:2]


def best_states(device: Device) -> dict[int, int]:
    """Return the ANA state of each namespace's best path, where Linux has several to pick from."""
    return {
        nsid: _best_state(paths)
        for nsid, paths in device.transport.paths().items()
        if any(path.ana_state for path in paths)
    }


def why_apart(device: Device, destination: int, sources: Collection[int]) -> str | None:
    """Say why a Copy may reach a controller that cannot read one of its sources, if it may."""
    others = sorted(set(sources) - {destination})
    paths = device.transport.paths() if others else {}
    candidates = paths.get(destination)
    if not candidates:
        return None
    best = _best_state(candidates)
    in_use = [path.controller for path in candidates if _state(path) == best]
    for source in others:
        serving = [path.controller for path in paths.get(source, []) if _state(path) in _USABLE]
        for controller in in_use:
            if controller not in serving:
                return (
                    f"Linux reaches namespace {destination} through {controller}, which does not "
                    f"serve namespace {source}"
                )
    return None


def controller_names(device: Device) -> list[str]:
    """List the controllers that may get this device's I/O, if Linux has a choice."""
    return list(_one_path_each(device))


@contextmanager
def every_controller(device: Device) -> Iterator[list[Device]]:
    """Yield a Device for the admin commands of each controller that may get this device's I/O."""
    paths = _one_path_each(device)
    if not paths:
        yield [device]
        return
    with ExitStack() as stack:
        controllers = []
        for path in paths.values():
            controller = stack.enter_context(Device(device.transport.open_controller(path)))
            controller.observers = device.observers
            controllers.append(controller)
        yield controllers


@contextmanager
def as_one_controller(device: Device) -> Iterator[Device]:
    """Yield the device in a form in which Host Behavior Support is set on all of its controllers.

    This is for work that changes the feature again and again, and in the end puts back the one
    value that it found. So the controllers must agree to begin with.
    """
    with every_controller(device) as controllers:
        if controllers == [device]:
            yield device
            return
        if len({bytes(each.known_behavior() or b"") for each in controllers}) > 1:
            names = ", ".join(each.name for each in controllers)
            raise InputError(
                f"The controllers {names} differ in Host Behavior Support, and Linux may use any "
                "of them. 'nvmecopy host-behavior DEVICE' shows and sets them all, if DEVICE is a "
                "namespace's node."
            )
        yield Device(_AllControllers(device, controllers), device.nsid)


class _AllControllers(Transport):
    """Passes commands on to a device, but Set Features for Host Behavior to each controller."""

    def __init__(self, device: Device, controllers: Sequence[Device]) -> None:
        self._device = device
        self._controllers = controllers
        self.name = device.name
        self.nsid = device.transport.nsid
        self.traits = device.transport.traits._replace(can_submit=False, max_depth=1)

    def execute(self, request: Request) -> Response:
        if not _sets_host_behavior(request):
            return self._device.execute(request)
        responses = [controller.execute(request) for controller in self._controllers]
        return next((each for each in responses if not each.status.ok), responses[0])

    def paths(self) -> dict[int, list[Path]]:
        return self._device.transport.paths()

    def claim(
        self, *, reads: Collection[int] = (), writes: Collection[int] = (), force: bool = False
    ) -> AbstractContextManager[object]:
        return self._device.transport.claim(reads=reads, writes=writes, force=force)

    def close(self) -> None:
        """Do nothing: whoever opened the device closes it."""


def _sets_host_behavior(request: Request) -> bool:
    command = SetFeatures.decode(request.sqe)
    sets_feature = request.admin and command.opcode == Admin.SET_FEATURES
    return sets_feature and command.fid == Feature.HOST_BEHAVIOR_SUPPORT


def _one_path_each(device: Device) -> dict[str, Path]:
    """Return a path of each controller, by the controller's name."""
    all_paths = (path for paths in device.transport.paths().values() for path in paths)
    return dict(sorted({path.controller: path for path in all_paths}.items()))


def _state(path: Path) -> AnaState:
    """Return a path's ANA state. Without ANA, every path is as good as any other."""
    if path.ana_state is None:
        return AnaState.OPTIMIZED
    return ANA_STATES.get(path.ana_state, AnaState.INACCESSIBLE)


def _best_state(paths: Sequence[Path]) -> AnaState:
    return min(map(_state, paths), key=_BEST_FIRST.index)
