"""How to carry out copy jobs: the options of the command, the shell and the API."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from nvmecopy.errors import InputError
from nvmecopy.files import is_file_name
from nvmecopy.plan.plan import Via
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.text.wording import suggest

VIAS = (Via.OFFLOAD.value, Via.HOST.value, Via.AUTO.value)
TAG_ORDERS = ("big", "little")
# The strings that Python reads as a person would. "false" and "no" are true in Python.
_PLAIN_WORDS = ("", "1", "true", "yes", "y", "on")


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and int(value) >= 1


@dataclass(frozen=True, kw_only=True)
class CopyOptions:
    """The flags of `copy` that say how a job is done. Building one refuses what cannot work."""

    via: str = Via.OFFLOAD
    split: bool = True
    raw: bool = False
    keep_going: bool = False
    tag_order: TagOrder = "big"
    queue_depth: int | None = None
    verify: bool = False
    spot_check: bool | None = None  # by default, on a real device or a lying simulator
    journal: str | os.PathLike[str] | None = None
    resume: bool = False
    start_or_resume: bool = False
    ignore_changes: bool = False
    force: bool = False
    retry: bool = True

    def __post_init__(self) -> None:
        self._check_values()
        if self.resume and self.journal is None:
            raise InputError("--resume needs the journal of the earlier run. Add --journal FILE.")
        if self.start_or_resume and self.journal is None:
            raise InputError("--start-or-resume goes by a journal. Add --journal FILE.")
        if self.start_or_resume and (self.resume or self.ignore_changes):
            flag = "--resume" if self.resume else "--ignore-changes"
            raise InputError(
                f"--start-or-resume decides for itself how to go on. Leave out {flag}."
            )
        if self.ignore_changes and not self.resume:
            raise InputError("--ignore-changes is for a journal's samples. Add --resume.")
        if self.keep_going and not self.raw:
            raise InputError(
                "--keep-going is for replaying commands with --raw. Any other job stops at a "
                "failure, because a later copy may overwrite the sources of the failed one."
            )
        beyond_raw = {
            "--via": self.via != Via.OFFLOAD,
            "--verify": self.verify,
            "--spot-check": self.spot_check,
            "--journal": self.journal is not None,
        }
        for flag, given in beyond_raw.items():
            if self.raw and given:
                raise InputError(
                    f"--raw sends one Copy command and nothing else. Leave out {flag}."
                )

    def _check_values(self) -> None:
        """Refuse the values that only a program can give, before they surface half-way."""
        _check_choice("via", self.via, VIAS)
        _check_choice("tag_order", self.tag_order, TAG_ORDERS)
        for name in ("split", "raw", "verify", "spot_check", "resume", "force"):
            value = getattr(self, name)
            if isinstance(value, str | bytes) and value.lower() not in _PLAIN_WORDS:
                raise InputError(f"{name} is {value!r}. Give True or False.")
        depth: object = self.queue_depth
        if isinstance(depth, float) and depth.is_integer():
            object.__setattr__(self, "queue_depth", depth := int(depth))
        if depth is not None and not _is_count(depth):
            raise InputError(
                "--queue-depth counts the commands in flight. Give a whole number, 1 or more."
            )
        journal = self.journal
        if journal is not None and not is_file_name(journal):
            raise InputError(f"--journal is {journal!r}. Give the name of a file.")


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}. {suggest(str(value), choices)}")
