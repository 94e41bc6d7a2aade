"""The simulator: an NVM subsystem that takes the same bytes as a drive.

A `Subsystem` is the drive. It is filled once, from a profile or from a real drive's Identify data
(profiles/), and makes a `Controller` for each host: one local controller for the `sim:` transport,
and one for each host that connects to the NVMe/TCP server (server/).

All that controllers have in common is one `SharedState` (state/), which is a typed view of one
SQLite `Store` (storage/), in memory or in an image file. The store holds small JSON records, such
as each `AllocatedNamespace`'s Identify data, and the `Media`: runs of blocks, where a block that
was never written costs nothing. Identify data is the truth about a namespace, so what the
simulator says and what it does cannot differ by accident.

The only way to the shared state is `with transaction as shared:`, which locks out other threads and
other processes. A controller runs a command, or a batch of them, inside one transaction, and gives
no completion until that has committed. So a killed process leaves each command whole or absent.

For each command the controller makes a `CommandContext`, and calls the opcode's handler
(commands/). A handler leaves its results in the context, or raises `Refusal` with a status. That is
no rollback: a Copy that fails keeps the ranges it has written, as on a drive. Every write goes
through a `Writer`, which stops only where atomicity allows.

Things go wrong only on request (faults/). A fault damages blocks at once, or waits for a command.
A lie is a lasting departure from the proposals, by which a profile imitates a real controller.
"""
