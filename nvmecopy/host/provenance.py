"""What was tested, with what and when, so that a result can be handed to someone else."""

from __future__ import annotations

import platform
import re
import shlex
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from nvmecopy import __version__
from nvmecopy.host.device import Device
from nvmecopy.text.redaction import HIDDEN, hide_secrets

_SECRET_FLAG = re.compile(r"--[\w-]*(secret|key)")


class Provenance(NamedTuple):
    """The drive, the host and the command line of one run. Its fields are JSON keys."""

    device: str
    model: str
    serial: str
    firmware: str
    transport: str  # "io_uring" or "ioctl" for a Linux node, and otherwise the scheme of `device`
    kernel: str
    version: str  # of nvmecopy
    time: str  # when the run began, in UTC and as ISO 8601 writes it
    arguments: tuple[str, ...]  # the words after "nvmecopy", with every secret hidden

    @classmethod
    def of(cls, device: Device, arguments: Sequence[str]) -> Provenance:
        """Describe a run that begins now."""
        controller = device.controller
        scheme = device.name.partition(":")[0].lower()
        return cls(
            device=hide_secrets(device.name),
            model=controller.model,
            serial=controller.sn.strip(),
            firmware=controller.fr.strip(),
            transport=device.transport.traits.kernel_interface or scheme,
            kernel=f"{platform.system()} {platform.release()}",
            version=__version__,
            time=datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            arguments=_without_secrets(arguments),
        )

    @property
    def command_line(self) -> str:
        return shlex.join(["nvmecopy", *self.arguments])


def _without_secrets(arguments: Sequence[str]) -> tuple[str, ...]:
    """Hide what a flag for a secret is given, however it looks, and any key in another place."""
    words = []
    previous = ""
    for word in arguments:
        flag, equals, value = word.partition("=")
        if _SECRET_FLAG.fullmatch(previous):
            words.append(_hidden(word))
        elif equals and _SECRET_FLAG.fullmatch(flag):
            words.append(f"{flag}={_hidden(value)}")
        else:
            words.append(word)
        previous = word
    return tuple(map(hide_secrets, words))


def _hidden(value: str) -> str:
    return value if value.startswith("@") else HIDDEN  # @FILE only says where the secret is
