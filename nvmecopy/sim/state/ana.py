"""Asymmetric Namespace Access: the state of each namespace as seen through each port.

Each namespace is an ANA group of its own, whose identifier is its NSID.
"""

import time
from typing import Any, NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.protocol.ana import ANA_STATES, AnaState
from nvmecopy.protocol.identify.controller import ANA_REPORTING
from nvmecopy.sim.state.shared import SharedState

DEFAULT_ANATT = 10  # seconds

_ANACAP = 0b101_1111  # all five states, and groups that do not change
MAX_GROUPS = 1024


class AnaSetting(NamedTuple):
    """The ANA state of one namespace or all, through one port or all. Later settings win."""

    state: str  # a key of ANA_STATES
    nsid: int = 0  # 0 is every namespace
    port: int = 0  # 0 is every port
    transition_ms: int = 0  # how long the Change state comes before it
    since: float = 0  # by the wall clock, which processes share

    def covers(self, nsid: int, port: int) -> bool:
        return self.nsid in (0, nsid) and self.port in (0, port)

    @property
    def in_transition(self) -> bool:
        return 0 <= time.time() - self.since < self.transition_ms / 1000

    def __str__(self) -> str:
        subject = f"Namespace {self.nsid}" if self.nsid else "Every namespace"
        port = f" through port {self.port}" if self.port else ""
        text = f"{subject}{port}: ANA state {self.state}"
        if self.in_transition:
            text += f", after a transition of {self.transition_ms} ms"
        return text

    def to_json(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "nsid": self.nsid or None,
            "port": self.port or None,
            "in_transition": self.in_transition,
        }


def ana_settings(shared: SharedState) -> list[AnaSetting]:
    """Return the settings that are in force, oldest first."""
    return [AnaSetting(*record) for record in shared.get("ana", ())]


def ana_state(shared: SharedState, nsid: int, port: int) -> AnaState:
    """Return a namespace's state through a port. It is Optimized unless a setting covers it."""
    for setting in reversed(ana_settings(shared)):
        if setting.covers(nsid, port):
            return AnaState.CHANGE if setting.in_transition else ANA_STATES[setting.state]
    return AnaState.OPTIMIZED


def change_count(shared: SharedState) -> int:
    """Return the ANA log's count, which rises with each setting and as its transition ends."""
    unfinished = sum(setting.in_transition for setting in ana_settings(shared))
    return 2 * int(shared.get("ana_changes", 0)) - unfinished


def report_ana(shared: SharedState, anatt: int = DEFAULT_ANATT) -> None:
    """Make Identify Controller say that there is ANA. Linux insists on an MNAN from 1 to NN."""
    controller = shared.controller
    groups = min(controller.nn, MAX_GROUPS)
    controller = controller.replace(
        cmic=controller.cmic | ANA_REPORTING,
        anatt=anatt,
        anacap=_ANACAP,
        anagrpmax=controller.nn,
        nanagrpid=groups,
        mnan=groups,
    )
    shared.put_controller(controller, shared.settings)
    shared.refresh()


def set_ana(shared: SharedState, setting: AnaSetting) -> None:
    """Put a setting in force from now, on a controller that then reports ANA."""
    if setting.nsid and setting.nsid not in shared.allocated:
        known = ", ".join(map(str, shared.allocated))
        raise InputError(f"there is no namespace {setting.nsid}. Use one of: {known}.")
    if not shared.reports_ana:
        report_ana(shared)
    kept = [old for old in ana_settings(shared) if not setting.covers(old.nsid, old.port)]
    shared.store.put("ana", [list(each) for each in (*kept, setting._replace(since=time.time()))])
    shared.store.put("ana_changes", shared.get("ana_changes", 0) + 1)
