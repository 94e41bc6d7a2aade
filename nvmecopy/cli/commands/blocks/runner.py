"""Running a block command: the question, the progress bar and the report."""

from __future__ import annotations

import sys
from contextlib import nullcontext, redirect_stdout, suppress

from nvmecopy.cli.commands.blocks.options import BlockFlags
from nvmecopy.cli.framework.confirm import confirm_write
from nvmecopy.cli.framework.target import Target
from nvmecopy.cli.render.fields import show_command
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.progress import Bar
from nvmecopy.host.blocks.operation import BlockOperation
from nvmecopy.host.blocks.options import BlockStep
from nvmecopy.text.wording import describe_bytes, plural

TRANSFER_KEYS = dict.fromkeys(
    (
        *("nsid", "slba", "blocks_total", "blocks_done", "blocks_uncertain"),
        *("command_count", "seconds", "spot_check"),
    )
)


class Runner:
    """Confirms a transfer, runs or only shows it, and reports."""

    def __init__(
        self, out: Output, target: Target, transfer: BlockOperation, flags: BlockFlags
    ) -> None:
        self._out = out
        self._session = target.session
        self._transfer = transfer
        self._flags = flags
        self._sent: list[dict[str, str]] = []
        self.dry = flags.dry_run
        self._shows = self.dry or flags.show_command
        self.stdout_is_data = False
        self.prints = False  # whether the transfer prints as it goes, which a bar would garble
        self._bar = Bar()

    def run(self, action: str = "") -> None:
        """Run the transfer. `action` is what the user of a real device must agree to first."""
        out = self._out
        transfer = self._transfer
        flags = self._flags
        for note in transfer.notes:
            out.note(note)
        self._warn()
        if transfer.WRITES:
            confirm_write(
                transfer.device,
                f"This {action} {transfer.place} on {transfer.device.name}.",
                [(transfer.namespace.nsid, transfer.extent)],
                yes=flags.yes,
                force=flags.force,
                dry_run=self.dry,
            )
        if self.dry:
            for step in transfer.steps():
                self._before(step)
            return
        before = None
        if self._shows:
            before = self._before
        elif sys.stderr.isatty() and not self.prints:
            before = self._advance
        try:
            transfer.run(force=flags.force, before=before)
        finally:
            self._bar.hide()
            self._warn()
            self._session.failure_keys = self._keys()

    def report(
        self, *, ok: bool = True, aside: bool = False, quiet: bool = False, **extra: object
    ) -> None:
        """Print the result. `aside` sends the summary to standard error, and `quiet` drops it."""
        out = self._out
        transfer = self._transfer
        out.document({"ok": ok, **self._keys(), **extra, "failure": None})
        size = describe_bytes(transfer.extent.count * transfer.format.data_size)
        summary = f"{plural(transfer.extent.count, 'block')} ({size}): {transfer.place}."
        if self.dry:
            out.note(f"Dry run: nothing was sent. It covers {summary}")
            return
        if not quiet:
            say = out.note if aside else out.line
            say(f"{transfer.PAST} {summary}")
        if self._flags.latency:
            commands = plural(transfer.command_count, "command")
            out.note(f"Latency: {transfer.seconds * 1e6:.0f} us for {commands}.")

    def _warn(self) -> None:
        while self._transfer.warnings:
            self._out.warn(self._transfer.warnings.pop(0))

    def _keys(self) -> dict[str, object]:
        keys = self._transfer.to_json()
        if self._shows:
            keys["commands"] = self._sent
        return keys

    def _before(self, step: BlockStep) -> None:
        if self._out.json:
            self._sent.append({"sqe": bytes(step.command).hex()})
        # A pipe that has closed must not stop a write half-way.
        tolerated = [OSError] if self._transfer.WRITES and not self.dry else []
        aside = redirect_stdout(sys.stderr) if self.stdout_is_data else nullcontext()
        with suppress(*tolerated), aside:
            show_command(self._out, step.command, *step.payload)

    def _advance(self, step: BlockStep) -> None:
        transfer = self._transfer
        size = self._transfer.format.data_size
        self._bar.update(
            transfer.PARTICIPLE.capitalize(), transfer.done * size, transfer.extent.count * size
        )
