"""The shell lines that reproduce a failure on the device that showed it."""

from __future__ import annotations

import shlex
from collections.abc import Sequence

from nvmecopy.conform.probe import ReproLine
from nvmecopy.host.device import Device
from nvmecopy.transport.base import KEY_OPTIONS, Options

# The host that takes reservations. It is always the same, so that they can be undone by hand.
OTHER_HOSTID = "6e766d65-636f-8079-8000-636f6e666f72"


class ReproScript:
    """Writes steps as shell lines for one device. The lines hold no secret."""

    def __init__(self, device: Device, options: Options) -> None:
        self._name = device.name
        self._hostid = options.hostid
        self._comments = []
        self._flags = [f"--hostnqn={options.hostnqn}"] if options.hostnqn else []
        digests = {"--hdr-digest": options.header_digest, "--data-digest": options.data_digest}
        self._flags += [flag for flag, on in digests.items() if on]
        for name, value in options._asdict().items():
            if name in KEY_OPTIONS and value:
                flag = name.replace("_", "-")
                if not value.startswith("@"):
                    value = f"@{flag}.txt"
                    self._comments.append(f"# Save the key of --{flag} as {flag}.txt first.")
                self._flags.append(f"--{flag}={value}")
        # These make a new controller each time, and it has none of the last one's features.
        self._forgetful = (
            device.transport.traits.fresh_controller or not device.transport.traits.persistent
        )

    def lines(self, steps: Sequence[ReproLine]) -> list[str]:
        """Return the script, which is empty if there are no steps."""
        comments = self._comments if steps else []
        if not self._forgetful or not any(step.undoes for step in steps):
            return [*comments, *map(self._line, steps)]
        # The shell keeps one connection, but stops at the first error. So what only looks at the
        # blocks or puts something back comes after it, and CDFE ends with the connection anyway.
        later = [step for step in steps if step.undoes or step.command == "read"]
        lines = [self._line(step) for step in steps if step.other_host and step not in later]
        inside = []
        for number, step in enumerate(s for s in steps if not s.other_host and s not in later):
            words = [step.command, *step.flags]
            if step.stdin:
                lines.append(f"{_printf(step.stdin)} > input{number}.bin")
                words.append(f"--input-file=input{number}.bin")
            inside.append(shlex.join(words))
        start = f"{shlex.join(['nvmecopy', 'shell', *self._device()])} <<'END'"
        after = [self._line(step) for step in later if step.command != "host-behavior"]
        return [*comments, *lines, start, *inside, "END", *after]

    def _device(self, other_host: bool = False) -> list[str]:
        hostid = OTHER_HOSTID if other_host else self._hostid
        return [self._name, *self._flags, *([f"--hostid={hostid}"] if hostid else [])]

    def _line(self, step: ReproLine) -> str:
        line = shlex.join(["nvmecopy", step.command, *self._device(step.other_host), *step.flags])
        return f"{_printf(step.stdin)} | {line} --input-file=-" if step.stdin else line


def _printf(raw: bytes) -> str:
    return "printf '" + "".join(f"\\{byte:03o}" for byte in raw) + "'"
