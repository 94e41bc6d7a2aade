"""The registrants and the reservation of one namespace."""

from __future__ import annotations

from typing import NamedTuple

from nvmecopy.protocol.commands.reservations import ALL_REGISTRANTS, permits
from nvmecopy.sim.state.shared import SharedState

_ANOTHER_HOST = b"nvmecopy-another".hex()
_ANOTHER_KEY = 0xA


class Reservation(NamedTuple):
    """A namespace's registrants, and the reservation that one or all of them hold."""

    keys: dict[str, int] = {}  # noqa: RUF012 (never changed in place); by host identifier, in hex
    rtype: int = 0
    holder: str = ""  # not used where all registrants hold it
    generation: int = 0
    persists: bool = False

    @classmethod
    def load(cls, shared: SharedState, nsid: int) -> Reservation:
        return cls(**shared.get(f"reservation/{nsid}", {}))

    def save(self, shared: SharedState, nsid: int) -> None:
        shared.store.put(f"reservation/{nsid}", self._asdict())

    def held_by(self, host: str) -> bool:
        if self.rtype in ALL_REGISTRANTS:
            return host in self.keys
        return bool(self.rtype) and host == self.holder

    def permits(self, host_id: bytes, *, write: bool) -> bool:
        host = host_id.hex()
        holder = self.held_by(host)
        registrant = host in self.keys
        return permits(self.rtype, write=write, holder=holder, registrant=registrant)

    def released(self) -> Reservation:
        return self._replace(rtype=0, holder="")

    def with_keys(self, keys: dict[str, int]) -> Reservation:
        """Return the next generation, with these keys. A reservation ends with its last holder."""
        changed = self._replace(keys=keys, generation=self.generation + 1 & 0xFFFF_FFFF)
        return changed if any(map(changed.held_by, keys)) else changed.released()


def reserve_for_another_host(shared: SharedState, nsid: int, rtype: int) -> None:
    Reservation({_ANOTHER_HOST: _ANOTHER_KEY}, rtype, _ANOTHER_HOST, 1, True).save(shared, nsid)


def drop_volatile_reservations(shared: SharedState) -> None:
    for nsid in shared.allocated:
        if not Reservation.load(shared, nsid).persists:
            shared.store.drop(f"reservation/{nsid}")
