"""What a loss of power takes from a subsystem."""

from __future__ import annotations

from nvmecopy.protocol.features import WriteProtection
from nvmecopy.sim.state.reservations import drop_volatile_reservations
from nvmecopy.sim.state.shared import LATE_COMMANDS, SharedState
from nvmecopy.sim.state.zones import close_open_zones


def lose_power(shared: SharedState, *, lose_cache: bool) -> None:
    """Drop all that is volatile. Every controller is then dead until it is reset."""
    if lose_cache:
        shared.lose_cache()
    shared.flush_cache()
    shared.store.put("power_losses", shared.get("power_losses", 0) + 1)
    shared.reset_features()
    shared.store.drop(LATE_COMMANDS)
    drop_volatile_reservations(shared)
    close_open_zones(shared)
    for ns in list(shared.allocated.values()):
        if ns.write_protection == WriteProtection.UNTIL_POWER_CYCLE:
            shared.put_namespace(ns.replace(write_protection=WriteProtection.NONE))
