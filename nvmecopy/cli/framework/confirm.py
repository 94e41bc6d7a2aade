"""Telling the user what a command will overwrite, and asking before it writes to a real device."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from contextlib import ExitStack
from typing import TextIO

import click

from nvmecopy.cli.framework.params import Callback, Heading
from nvmecopy.cli.framework.session import Session
from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.host.survey.overwrites import Place, find_overwrites
from nvmecopy.protocol.extent import Extent
from nvmecopy.text.wording import Routine

NOTHING_WRITTEN = "Nothing was written."


def writes(function: Callback) -> Callback:
    """Add the flags of every command that writes, as the arguments `force` and `yes`."""
    function = Heading.RUN.option(
        "--yes", is_flag=True, writes=True, help="Do not ask before writing."
    )(function)
    return Heading.RUN.switch(
        "--force", help="Write even to a namespace in use, or over data that you did not name."
    )(function)


def confirm_write(
    device: Device,
    action: str,
    places: Iterable[Place],
    *,
    yes: bool,
    force: bool,
    dry_run: bool = False,
    required: bool = False,
    word: str | None = None,
    moved: Extent | None = None,
) -> None:
    """Say what `places` hold, refuse what needs --force, and then put the question of `confirm`.

    Every command that writes blocks calls this once, also in a dry run, which is neither refused
    nor asked. Its JSON document gains the key "overwrites". `moved` is the source of a move.
    """
    out = click.get_current_context().ensure_object(Session).out
    overwrites = find_overwrites(device, places, moved)
    out.added_keys["overwrites"] = [each.to_json() for each in overwrites]
    question = [action]
    for overwrite in overwrites:
        if where := overwrite.where():
            question.append(where)
            if overwrite.is_elsewhere:
                out.warn(where)
            elif dry_run:
                out.note(Routine(where))
        for sentence in overwrite.what():
            out.warn(Routine(sentence))
            if out.quiet:  # whoever is asked must still hear what is at stake
                question.append(sentence)
    objections = [] if force else [each.objection() for each in overwrites]
    for objection in filter(None, objections):
        if not dry_run:
            raise InputError(f"{objection} {NOTHING_WRITTEN}")
        out.warn(f"The real run will be refused. {objection}")
    if not dry_run:
        confirm(device, " ".join(question), yes=yes, required=required, word=word)


def confirm(
    device: Device, action: str, *, yes: bool, required: bool = False, word: str | None = None
) -> None:
    """On a terminal, ask before `action` is done to a real device. Raises InputError for no.

    With `required`, having no terminal is a refusal too. `word` must be typed instead of y.
    """
    if device.transport.traits.real and not yes:
        ask(action, required=required, word=word)


def ask(action: str, *, required: bool = False, word: str | None = None) -> None:
    """Put the question of `confirm`, for an action that needs no open device."""
    session = click.get_current_context().ensure_object(Session)
    with ExitStack() as stack:
        terminal = _terminal(stack) if session.prompts else None
        if terminal is None:
            if required:
                raise InputError(f"{action} There is no terminal to ask on. Add --yes to go ahead.")
            return
        try:
            session.out.note(action, "bold")
            sys.stderr.write(f"Type '{word}' to go ahead: " if word else "Go ahead? [y/N] ")
            sys.stderr.flush()
            answer = terminal.readline()
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(NOTHING_WRITTEN)
            raise
    if not answer.endswith("\n"):
        sys.stderr.write("\n")  # Ctrl-D leaves the cursor after the question
    if answer.strip().lower() not in ((word.lower(),) if word else ("y", "yes")):
        raise InputError(f"Not confirmed. {NOTHING_WRITTEN}")


def _terminal(stack: ExitStack) -> TextIO | None:
    if sys.stdin is not None and sys.stdin.isatty():
        return sys.stdin
    if not sys.stderr.isatty():
        return None
    try:
        # Standard input carries the ranges or the data, but someone is watching.
        return stack.enter_context(open("/dev/tty", errors="replace"))
    except OSError:
        return None
