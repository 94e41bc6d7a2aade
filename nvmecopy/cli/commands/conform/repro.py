"""The shell lines that reproduce a failure, and others that name the device of the run."""

from __future__ import annotations

import shlex
from collections.abc import Sequence

from nvmecopy.conform import rules
from nvmecopy.conform.probe import ReproLine
from nvmecopy.conform.run import CaseResult
from nvmecopy.transport.base import KEY_OPTIONS, Options

# The host that takes reservations. It is always the same, so that they can be undone by hand.
OTHER_HOSTID = "6e766d65-636f-8079-8000-636f6e666f72"


class Reproducer:
    """Writes nvmecopy command lines for the device of one run. They hold no secret."""

    def __init__(self, device: str, options: Options, run_flags: Sequence[str] = ()) -> None:
        """`run_flags` are those of the run that one case alone needs too, such as --scratch."""
        self._device = device
        self._hostid = options.hostid
        self._run_flags = run_flags
        self._comments: list[str] = []
        self._flags: list[str] = []
        if options.timeout:
            self._flags.append(f"--timeout={options.timeout * 1000:.0f}")
        if options.hostnqn:
            self._flags.append(f"--hostnqn={options.hostnqn}")
        if options.header_digest:
            self._flags.append("--hdr-digest")
        if options.data_digest:
            self._flags.append("--data-digest")
        for name in KEY_OPTIONS:
            if key := getattr(options, name):
                self._add_key(name.replace("_", "-"), key)

    def _add_key(self, flag: str, key: str) -> None:
        if not key.startswith("@"):
            key = f"@{flag}.txt"
            self._comments.append(f"# Save the key of --{flag} as {flag}.txt first.")
        self._flags.append(f"--{flag}={key}")

    def reproduce(self, result: CaseResult) -> list[str]:
        """Return lines that run a failure's or a warning's case alone, and exit with 0 if it holds.

        A case prepares its own blocks and features, and does so over one connection. No series of
        other commands could, where CDFE or the blocks themselves end with the connection.
        """
        if not result.broken:
            return []
        flags = [*self._run_flags, f"--case={result.name}"]
        if result.section.startswith(rules.OCP):
            flags.append("--ocp")
        elif result.level == "should":
            flags.append("--strict")
        return self.lines(ReproLine("conform", tuple(flags)))

    def lines(self, step: ReproLine) -> list[str]:
        """Return a command, after any comments on the keys that it needs."""
        return [*self._comments, self.line(step)]

    def line(self, step: ReproLine) -> str:
        words = ["nvmecopy", step.command, self._device, *self._flags]
        if hostid := OTHER_HOSTID if step.other_host else self._hostid:
            words.append(f"--hostid={hostid}")
        line = shlex.join([*words, *step.flags])
        if not step.stdin:
            return line
        octal = "".join(f"\\{byte:03o}" for byte in step.stdin)
        return f"printf '{octal}' | {line} --input-file=-"
