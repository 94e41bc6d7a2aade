"""The state that outlives one command."""

from __future__ import annotations

import os
from collections.abc import Mapping

import click

from nvmecopy.cli.render.output import Output
from nvmecopy.errors import NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.transport.base import Options


class Session:
    """What outlives one command. The shell keeps one; a plain run has a new one."""

    def __init__(self) -> None:
        self.device: Device | None = None  # open, and used by commands that name no DEVICE
        self.options = Options()  # those that the device was opened with
        self.prompts = True  # False in scripts, which must never wait for an answer
        self.out = Output()  # the running command's
        self.error: NvmeCopyError | None = None  # what ended the last command, if anything
        self.failure_keys: Mapping[str, object] = {}
        self.json = False  # True when every command is to behave as with -o json
        self.arguments: list[str] = []  # the running command's name and words, secrets included
        self.context: click.Context | None = None  # the last command's, if it was parsed

    def opened(self, device: Device) -> None:
        """Hear of a device that a command opens for itself."""

    def options_with(self, given: Options) -> Options:
        """Return the open device's options, changed only where `given` says something."""
        defaults = Options._field_defaults
        changes = {name: new for name, new in given._asdict().items() if new != defaults[name]}
        return self.options._replace(**changes)

    def default_name(self) -> str | None:
        """Return the DEVICE of a command that names none."""
        if self.device:
            return self.device.name
        return os.environ.get("NVMECOPY_DEVICE") or None
