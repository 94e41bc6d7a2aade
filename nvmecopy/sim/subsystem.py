"""A simulated NVM subsystem, in memory or in an image file."""

from __future__ import annotations

import os
import threading
from typing import Self

from nvmecopy.errors import InputError, TransportError
from nvmecopy.files import image_files
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.identify.snapshot import IdentifySnapshot
from nvmecopy.sim.commands.context import Host
from nvmecopy.sim.controller import Controller
from nvmecopy.sim.faults.damage import inject
from nvmecopy.sim.faults.lies import Lie
from nvmecopy.sim.faults.triggers import Fault, armed
from nvmecopy.sim.profiles.model import Profile, shipped_profiles
from nvmecopy.sim.profiles.populate import OWN_NQN_PREFIX, from_profile, from_snapshot
from nvmecopy.sim.state.ana import AnaSetting, ana_settings, set_ana
from nvmecopy.sim.state.shared import LATE_COMMANDS, SharedState
from nvmecopy.sim.state.transaction import Transaction
from nvmecopy.sim.storage.image import new_image, open_image
from nvmecopy.sim.storage.store import Damage, Store, explain
from nvmecopy.text.wording import suggest

LOCAL_HOST = Host(0, b"nvmecopy-local\0\0")
PROFILE_SUFFIXES = (".yaml", ".yml")

_LAST_CNTLID = 0xFFEF


class Subsystem:
    """A simulated drive. It makes controllers, and takes faults and ANA states from outside."""

    def __init__(self, shared: SharedState) -> None:
        self.transaction = Transaction(shared)
        self.path = shared.store.path
        self.persistent = self.path is not None
        self.backing_files = image_files(self.path) if self.path else ()
        self._local: Controller | None = None
        self._connecting = threading.Lock()
        self._cntlid = LOCAL_HOST.cntlid

    @classmethod
    def throwaway(cls, profile: Profile | None = None) -> Self:
        """Make a subsystem that lives in memory."""
        shared = SharedState(Store.create())
        from_profile(shared, profile or Profile())
        return cls(shared)

    @classmethod
    def from_image(cls, path: str) -> Self:
        """Open an image, and check its settings and its index of blocks."""
        subsystem = cls(SharedState(open_image(path)))
        try:
            with subsystem.transaction as shared:
                _check_image(shared)
        except BaseException as error:
            subsystem.close()
            if isinstance(error, LookupError | TypeError | ValueError):
                raise explain(path, Damage("its settings make no sense")) from None
            raise
        return subsystem

    @property
    def tag_order(self) -> TagOrder:
        with self.transaction as shared:
            return shared.settings.tag_order

    @property
    def nqn(self) -> str | None:
        """The NQN that the profile gave, if it gave one."""
        with self.transaction as shared:
            nqn = shared.controller.subnqn
        return None if nqn.startswith(OWN_NQN_PREFIX) else nqn

    def local_controller(self) -> Controller:
        """Return the one local controller, as Linux leaves it. An image keeps its features."""
        if self._local is None or self._local.closed:
            self._local = Controller(self.transaction, LOCAL_HOST)
        return self._local

    def connect(self, host_id: bytes, *, nqn: str, port: int = 1) -> Controller:
        """Return a new fabrics controller, with features of its own and its port's ANA states."""
        with self._connecting:
            with self.transaction as shared:
                taken = set(shared.hosts)
            for _ in range(_LAST_CNTLID):
                self._cntlid = self._cntlid % _LAST_CNTLID + 1
                if self._cntlid not in taken:
                    return Controller(
                        self.transaction, Host(self._cntlid, bytes(host_id), nqn, {}, port)
                    )
        raise TransportError("Every controller identifier is in use. Disconnect some.", sent=False)

    @property
    def reports_ana(self) -> bool:
        with self.transaction as shared:
            return shared.reports_ana

    def set_ana(self, state: str, nsid: int = 0, port: int = 0, transition_ms: int = 0) -> None:
        """Set an ANA state, as in "inaccessible". An NSID or a port of 0 means all of them."""
        with self.transaction as shared:
            set_ana(shared, AnaSetting(state, nsid, port, transition_ms))

    def inject(self, fault: Fault) -> None:
        with self.transaction as shared:
            inject(shared, fault)

    def faults(self) -> list[Fault]:
        """Return the faults that still wait for a command."""
        with self.transaction as shared:
            return armed(shared)

    def clear_faults(self) -> None:
        with self.transaction as shared:
            shared.store.drop("faults")
            shared.store.drop(LATE_COMMANDS)
            shared.flush_cache()

    def close(self) -> None:
        """Close the store. Closing twice is harmless."""
        self.transaction.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _check_image(shared: SharedState) -> None:
    """Decode each setting once, so that a damaged one is found now and not in mid-command."""
    shared.media.check_index()
    for ns in shared.allocated.values():
        _ = ns.facts
    _ = shared.template.identify
    for name in shared.settings.lies:
        Lie(name)
    armed(shared)
    ana_settings(shared)


def load_profile(name: str) -> Profile:
    """Read a profile from a file, or else the shipped profile of that name."""
    from nvmecopy.sim.profiles.reader import read_profile  # noqa: PLC0415 (YAML loads slowly)

    path = os.path.expanduser(name)
    shipped = shipped_profiles()
    if not os.path.exists(path) and not name.lower().endswith(PROFILE_SUFFIXES):
        if name.lower() not in shipped:
            raise InputError(
                f"{name}: there is no such file or shipped profile. {suggest(name, shipped)}"
            )
        path = shipped[name.lower()]
    return read_profile(path)


def open_subsystem(name: str) -> Subsystem:
    """Open what follows "sim:": nothing, a profile, a shipped profile's name, or an image."""
    if not name:
        return Subsystem.throwaway()
    path = os.path.expanduser(name)
    if name.lower().endswith(PROFILE_SUFFIXES):
        subsystem = Subsystem.throwaway(load_profile(name))
        subsystem.backing_files = (os.path.abspath(path),)
        return subsystem
    if os.path.lexists(path):
        return Subsystem.from_image(path)
    if name.lower() in shipped_profiles():
        return Subsystem.throwaway(load_profile(name))
    raise TransportError(
        f"{name}: there is no such image. Make it with 'nvmecopy sim create', or name a .yaml "
        f"profile or a shipped one: {', '.join(shipped_profiles())}.",
        sent=False,
    )


def create_image(
    path: str, model: Profile | IdentifySnapshot | None = None, *, replace: bool = False
) -> None:
    """Make an image from a profile, from a drive's Identify data, or of the default simulator."""
    if path.lower().endswith(PROFILE_SUFFIXES):
        raise InputError(
            f"{path}: a name like this means a profile. Name the image otherwise, as in lab.img, "
            "and give a profile with --profile."
        )
    with new_image(os.path.expanduser(path), replace=replace) as store:
        if model is None or isinstance(model, Profile):
            from_profile(SharedState(store), model or Profile())
        else:
            from_snapshot(SharedState(store), model)
