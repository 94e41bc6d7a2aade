"""Commands that outlive their connection, and are carried out after their host has given up.

They wait in the store, so on an image they outlive the process too. No timer runs: each is carried
out just before the first command that arrives once it is due, which no host can tell apart.
"""

from __future__ import annotations

import time
from typing import Any

from nvmecopy.protocol.entries import Sqe
from nvmecopy.sim.commands.context import CommandContext, Host
from nvmecopy.sim.state.shared import LATE_COMMANDS, SharedState


def hold_back(context: CommandContext, milliseconds: int) -> None:
    """Keep an I/O command for later, with its host and the features that it was sent under."""
    shared = context.shared
    host = context.host
    features = shared.get("features", {}) if host.features is None else host.features
    record = {
        "due": time.time() + milliseconds / 1000,  # by the wall clock, which processes share
        "host": [host.cntlid, host.host_id.hex(), host.nqn, dict(features), host.port],
        "sqe": context.sqe.to_bytes(Sqe.SIZE, "little").hex(),
        "data": context.data.hex(),
        "metadata": context.metadata.hex(),
    }
    shared.store.put(LATE_COMMANDS, [*shared.get(LATE_COMMANDS, ()), record])


def take_due(shared: SharedState) -> list[CommandContext]:
    """Remove and return the commands whose time has come, oldest first."""
    held = shared.get(LATE_COMMANDS)
    if not held:
        return []
    now = time.time()
    due = [record for record in held if record["due"] <= now]
    if due:
        shared.store.put(LATE_COMMANDS, [record for record in held if record["due"] > now])
    return [_restored(shared, record) for record in due]


def _restored(shared: SharedState, record: dict[str, Any]) -> CommandContext:
    cntlid, host_id, nqn, features, port = record["host"]
    return CommandContext(
        shared,
        Host(cntlid, bytes.fromhex(host_id), nqn, dict(features), port),
        int.from_bytes(bytes.fromhex(record["sqe"]), "little"),
        bytes.fromhex(record["data"]),
        bytes.fromhex(record["metadata"]),
    )
