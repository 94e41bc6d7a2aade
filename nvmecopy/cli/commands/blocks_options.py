"""The flags that block commands share with nvme-cli's, and running a transfer for them."""

from __future__ import annotations

import re
import sys
from contextlib import nullcontext, redirect_stdout, suppress
from typing import Any

import click

from nvmecopy.cli.common import Decorator, Parsed, Target, confirm, number, options, switch
from nvmecopy.cli.fields import show_fields
from nvmecopy.cli.output import Output
from nvmecopy.cli.progress import Bar
from nvmecopy.host.device import Device
from nvmecopy.host.protection import Tags
from nvmecopy.host.transfer.base import Step, Transfer
from nvmecopy.host.transfer.blocks import Settings
from nvmecopy.host.transfer.payload import Sizes
from nvmecopy.spec.errors import InputError, quote
from nvmecopy.spec.opcodes import opcode_name
from nvmecopy.spec.queue import Command
from nvmecopy.spec.text.numbers import describe_bytes, parse_number, plural
from nvmecopy.spec.wire import Wire

TRANSFER_KEYS = dict.fromkeys(
    ("nsid", "slba", "blocks_total", "blocks_done", "blocks_uncertain", "command_count", "seconds")
)


def parse_size(text: str) -> int:
    """A number, or one with a binary suffix as nvme-cli takes it: 4Ki, 1MiB."""
    match = re.fullmatch(r"([0-9_]+) ?([kmgt])(i?)b?", text.strip().lower())
    if match is None:
        return parse_number(text)
    if not match[3]:
        raise InputError(
            f"{quote(text)} could count in 1000s or in 1024s. Write {match[1]}{match[2].upper()}i, "
            "or the whole number."
        )
    return parse_number(match[1]) << 10 * ("kmgt".index(match[2]) + 1)


SIZE = Parsed("size", parse_size)
FILE = click.Path(readable=False, allow_dash=True)  # opening it says what is wrong


def image_of(device: Device) -> str | None:
    """The file behind a simulator, which no output may replace."""
    return None if device.transport.real else device.name.partition(":")[2] or None


extent_options = options(
    click.option("-s", "--start-block", type=number(), metavar="LBA", help="The first block."),
    click.option(
        "-c", "--block-count", type=number(), help="How many blocks, less one (0's based)."
    ),
    click.option("--count", type=number(), help="How many blocks."),
)

buffer_options = options(
    click.option("-z", "--data-size", type=SIZE, help="Bytes of data; checked against the blocks."),
    click.option("-y", "--metadata-size", type=SIZE, help="Bytes of metadata; checked likewise."),
)


def tag_options(storage_flag: str) -> Decorator:
    """nvme-cli's short flag for the storage tag differs between commands."""
    return options(
        click.option("-r", "--ref-tag", type=number(80), help="The first block's reference tag."),
        click.option("-a", "--app-tag", type=number(16), help="The application tag."),
        click.option(storage_flag, "--storage-tag", type=number(), help="The storage tag."),
    )


mask_option = click.option(
    "-m", "--app-tag-mask", type=number(16), help="The bits of -a to check. Default: all."
)


def command_options(storage_flag: str) -> Decorator:
    return options(
        click.option(
            "-p",
            "--prinfo",
            type=number(4),
            help="PRINFO: the sum of 8 PRACT, 4 guard, 2 application and 1 reference tag check.",
        ),
        tag_options(storage_flag),
        mask_option,
        switch("-C", "--storage-tag-check", help="Check the storage tag."),
        switch("-l", "--limited-retry", help="Limit the controller's retries."),
        switch("-f", "--force-unit-access", help="Bypass the volatile write cache."),
    )


def directive_options(specific_flag: str) -> Decorator:
    return options(
        click.option("-T", "--dir-type", type=number(4), help="The directive type."),
        click.option(specific_flag, "--dir-spec", type=number(16), help="The directive's value."),
    )


unneeded_verbose = click.option(
    "-v", "--verbose", is_flag=True, expose_value=False, help="Accepted as in nvme-cli."
)

dsm_option = click.option("-D", "--dsm", type=number(8), help="Dataset Management hints.")

sending_options = options(
    switch("-V", "-v", "--show-command", "--verbose", help="Show each command as it is sent."),
    switch("-w", "--dry-run", help="Show the commands, and send none."),
    switch("--latency", help="Say how long the commands took."),
)


def block_count(flags: dict[str, Any]) -> int | None:
    zero_based, count = flags["block_count"], flags["count"]
    if zero_based is not None and count is not None:
        raise InputError("-c (0's based) and --count both give the length. Leave one out.")
    if count == 0:
        raise InputError("--count is the real number of blocks, so it cannot be 0. Give 1 or more.")
    result: int | None = count if zero_based is None else zero_based + 1
    return result


def tags_from(flags: dict[str, Any]) -> Tags:
    return Tags(*(flags.get(name) for name in Tags._fields))


def settings_from(flags: dict[str, Any]) -> Settings:
    return Settings(
        flags["start_block"] or 0,
        Sizes(block_count(flags), flags.get("data_size"), flags.get("metadata_size")),
        flags["prinfo"],
        tags_from(flags),
        stc=flags["storage_tag_check"],
        fua=flags["force_unit_access"],
        lr=flags["limited_retry"],
        dtype=flags.get("dir_type") or 0,
        dspec=flags.get("dir_spec") or 0,
        dsm=flags.get("dsm") or 0,
        deac=bool(flags.get("deac")),
    )


def show_command(out: Output, command: Command, *more: Wire) -> None:
    out.line(f"{opcode_name(command.opcode, admin=command.ADMIN)} command", "bold")
    for structure in (command, *more):
        show_fields(out, structure, zeros=False)
    out.line()


class Runner:
    """Confirms a transfer, runs or only shows it, and reports."""

    def __init__(
        self, out: Output, target: Target, transfer: Transfer, flags: dict[str, Any]
    ) -> None:
        self._out, self._session, self._transfer, self._flags = out, target.session, transfer, flags
        self._sent: list[dict[str, str]] = []
        self.dry = bool(flags["dry_run"])
        self._shows = self.dry or flags["show_command"]
        self.stdout_is_data = False
        self.prints = False  # whether the transfer prints as it goes, which a bar would garble
        self._bar = Bar()

    def run(self, action: str = "") -> None:
        """`action` is what a real device's user must agree to."""
        out, transfer, flags = self._out, self._transfer, self._flags
        for note in transfer.notes:
            out.note(note)
        for warning in transfer.warnings:
            out.warn(warning)
        if self.dry:
            for step in transfer.steps():
                self._before(step)
            return
        if transfer.WRITES:
            place = f"{transfer.place} on {transfer.device.name}"
            confirm(transfer.device, f"This {action} {place}.", yes=flags["yes"])
        watch = None if self.prints else self._advance
        try:
            transfer.run(
                force=bool(flags.get("force")), before=self._before if self._shows else watch
            )
        finally:
            self._bar.hide()
            self._session.failure_keys = self._keys()

    def report(
        self, *, ok: bool = True, aside: bool = False, quiet: bool = False, **extra: object
    ) -> None:
        """With `aside` the summary goes to standard error, and with `quiet` there is none."""
        out, transfer = self._out, self._transfer
        out.document({"ok": ok, **self._keys(), **extra, "failure": None})
        size = describe_bytes(transfer.count * transfer.namespace.format.data_size)
        summary = f"{plural(transfer.count, 'block')} ({size}): {transfer.place}."
        if self.dry:
            out.note(f"Dry run: nothing was sent. It covers {summary}")
            return
        verb = "Wrote" if transfer.VERB == "written" else transfer.VERB.capitalize()
        if not quiet:
            (out.note if aside else out.line)(f"{verb} {summary}")
        if self._flags["latency"]:
            commands = plural(transfer.command_count, "command")
            out.note(f"Latency: {transfer.seconds * 1e6:.0f} us for {commands}.")

    def _keys(self) -> dict[str, object]:
        return self._transfer.to_json() | ({"commands": self._sent} if self._shows else {})

    def _before(self, step: Step) -> None:
        if self._out.json:
            self._sent.append({"sqe": bytes(step.command).hex()})
        # A pipe that has closed must not stop a write half-way.
        tolerated = [OSError] if self._transfer.WRITES and not self.dry else []
        aside = redirect_stdout(sys.stderr) if self.stdout_is_data else nullcontext()
        with suppress(*tolerated), aside:
            show_command(self._out, step.command, *step.payload)

    def _advance(self, step: Step) -> None:
        transfer, size = self._transfer, self._transfer.namespace.format.data_size
        self._bar.update(transfer.VERB.capitalize(), transfer.done * size, transfer.count * size)
