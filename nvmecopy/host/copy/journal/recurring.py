"""The journal of --start-or-resume: one command line for every run of a job that recurs.

Between two runs of such a job, its sources change. A plain resume would then leave a destination
that is partly old and partly new, and a few samples cannot rule that out. So what an unfinished
run has copied is compared with its sources in full, and counts only as far as it is still right.

That is safe only where doing the job again is harmless. A job that overwrites its own sources is
refused, even on its first run: no journal can tell whether a second run is wanted, and a journal
that has gone missing looks like a first run.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence

from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.journal import Journal
from nvmecopy.host.copy.prepare import check_verifiable
from nvmecopy.host.copy.result import Position
from nvmecopy.host.copy.verifier import Verifier, VerifyError
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.host.journals.identity import same_subsystem
from nvmecopy.plan.plan import Plan
from nvmecopy.text.wording import Routine


class RecurringJournal(Journal):
    """Resumes an unfinished run of the same job on the same device, and else starts the job."""

    def __init__(self, path: str | os.PathLike[str], device: Device, plans: Sequence[Plan]) -> None:
        if not overlaps.repeatable(plans):
            raise InputError(
                "This job overwrites its own sources, so starting it again can destroy data. "
                "Leave out --start-or-resume, and add --resume only to finish a run that stopped."
            )
        super().__init__(path, device, plans, resume=False)

    @property
    def resume_advice(self) -> str:
        return "Run the same command again."

    def keep_what_is_right(self, depth: int | None, say: Callable[[str], None]) -> None:
        """Go back to the start of the first copy that no longer equals its sources. Only reads."""
        if not self.resumed:
            return
        self._samples = []  # the comparison takes their place
        durable = self.state.durable
        reads = {nsid for plan in self._plans for nsid in plan.namespaces}
        # The claim makes Linux write out what it has cached of the sources.
        with self.locked(), self._device.exclusive(), self._device.transport.claim(reads=reads):
            say(Routine("The last run is unfinished. Comparing what it copied with the sources."))
            for index, plan in enumerate(self._plans):
                if not self._is_right(plan, durable.within(index, plan), depth):
                    work = f"copy {index + 1}" if index else "the job"
                    say(Routine(f"Some blocks differ or cannot be compared, so {work} restarts."))
                    self.state = self.state._replace(durable=Position(index))
                    return

    def _is_right(self, plan: Plan, blocks: int, depth: int | None) -> bool:
        """Whether the plan's first blocks are what it would write now."""
        if not blocks:
            return True
        verifier = Verifier(Engine(self._device), plan, 0, blocks)
        try:
            check_verifiable(self._device, plan)
            verifier.compare(depth)
        except (VerifyError, DeviceError, InputError):
            return False
        return verifier.reached == blocks

    def _resumes_unasked(self) -> bool:
        if self._content is None:
            return False
        stored, state = self._parse()
        is_ours = all(stored.get(key) == value for key, value in self._owner.items())
        return is_ours and state.durable.job < len(self._plans)

    def _check_replaceable(self) -> None:
        super()._check_replaceable()
        stored, _ = self._parse()
        # Linux numbers its drives anew at each boot, and nobody is there to be asked.
        persistent = self._device.transport.traits.persistent
        if persistent and not same_subsystem(stored.get("device"), self._owner["device"]):
            raise self.error(
                f"its last run was on another device than {self._device.name}, with another model "
                "or serial number. Nothing was written. Check the device's name, since names can "
                "change at a boot. If it is the one that you mean, delete the journal."
            )

    def _start_again(self, how: str = "choose another name") -> str:
        return super()._start_again(how)
