"""Waiting out commands that may outlive their connection.

Ending a connection does not stop a command that the network or the target still holds. A late Copy
reads its source when it finally runs. If the job has overwritten that source since, the Copy puts
the wrong data over blocks that were finished, and the right data exists nowhere.

TP4129 bounds the delay. A controller notices that its host has gone within twice the keep-alive
timeout (KATO), or three times if any traffic keeps it alive. It then has its Command Quiesce Time
(CQT) to end that host's commands. A job that overwrites its own blocks waits for so long first.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from nvmecopy.errors import DeviceError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.host.signals import Stop
from nvmecopy.protocol.commands.admin import Feature, GetFeatures
from nvmecopy.protocol.opcodes import Io
from nvmecopy.transport.base import Request, Response

DANGER = "The controller may still hold a command of this job, which could spoil finished blocks."
_TBKAS = 1 << 6  # in CTRATT: any command restarts the keep-alive timer
_DEFAULT_KATO = 120.0  # seconds; the standard's, for a controller that tells none
_LONGEST_WAIT = 86_400.0  # seconds; a journal that asks for more is damaged
_COUNTDOWN_STEP = 10  # seconds
# Linux makes these statuses up for commands whose connection it has given up.
_UNANSWERED = (0x370, 0x371)


class InFlight(NamedTuple):
    """What a journal knows of commands that the controller may still carry out."""

    seconds: float  # for so long after their connection has ended
    lost_at: float | None = None  # when it did, since the epoch; None if the run could not say

    @classmethod
    def parse(cls, stored: object) -> InFlight:
        """Read what JSON holds. Raises ValueError."""
        if not isinstance(stored, dict):
            raise ValueError("not an object")
        seconds = stored.get("seconds")
        lost_at = stored.get("lost_at")
        if not isinstance(seconds, int | float) or not 0 <= seconds <= _LONGEST_WAIT:
            raise ValueError("not a duration")
        if lost_at is not None and not (isinstance(lost_at, int | float) and 0 < lost_at < 1e12):
            raise ValueError("not a time")
        return cls(seconds, lost_at)

    @property
    def seconds_left(self) -> float:
        """The wait from now. A run that was killed may have lived until this moment."""
        if self.lost_at is None:
            return self.seconds
        passed = max(time.time() - self.lost_at, 0)  # the clock may have been put back
        return max(self.seconds - passed, 0)


def quiet_seconds(device: Device) -> float:
    """Return for how long a command may still run after its connection has ended."""
    controller = device.controller
    quiesce = controller.cqt / 1000
    on_a_fabric = controller.ioccsz and device.transport.traits.real  # only fabrics have capsules
    if not on_a_fabric:
        return quiesce
    kato = 0.0
    with suppress(DeviceError, TransportError):
        kato = device.require(GetFeatures(fid=Feature.KEEP_ALIVE_TIMER)).dw0 / 1000
    timeouts = 3 if controller.ctratt & _TBKAS else 2
    return min(timeouts * (kato or _DEFAULT_KATO) + quiesce, _LONGEST_WAIT)


class LateCommands:
    """Keeps track of a job's writing commands that got no answer, in this run or an earlier one."""

    def __init__(
        self,
        device: Device,
        stop: Stop,
        say: Callable[[str], None],
        *,
        seconds: float,
        earlier: InFlight | None,
        harmful: bool,
    ) -> None:
        """`seconds` is what `quiet_seconds` gives, and `earlier` what the journal holds.

        `harmful` is whether a late command of this run could spoil what the job does next.
        """
        self._device = device
        self._stop = stop
        self._say = say
        self._harmful = harmful
        self._seconds = seconds
        self._unanswered = earlier  # the last, until it has been waited out
        self._running = False

    @property
    def seconds_left(self) -> float:
        return self._unanswered.seconds_left if self._unanswered else 0

    @property
    def for_journal(self) -> InFlight | None:
        """What the next run must know if this one ends, or is killed, before another record."""
        if self._running and self._harmful and self._seconds:
            return InFlight(max(self._seconds, math.ceil(self.seconds_left)))
        return self._unanswered if self.seconds_left else None

    def date_earlier(self) -> None:
        """Note that a run that was killed is gone by now, since this one holds its journal."""
        if self._unanswered and self._unanswered.lost_at is None:
            self._unanswered = self._unanswered._replace(lost_at=time.time())

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Surround the writing commands of a run."""
        if not (self._harmful and self._seconds):
            yield
            return
        self._running = True
        self._device.observers.append(self._observe)
        try:
            yield
        except KeyboardInterrupt:  # a second Ctrl-C does not wait for what is in flight
            self._unanswered = InFlight(self._seconds)
            raise
        finally:
            self._device.observers.remove(self._observe)
            self._running = False

    def _observe(self, request: Request, response: Response | None) -> None:
        if response and response.status.code not in _UNANSWERED:
            return
        if not request.admin and not request.read_length and request.sqe[0] != Io.FLUSH:
            self._unanswered = InFlight(self._seconds, time.time())

    def wait(self) -> None:
        """Count down until no unanswered command can run any more. Raises KeyboardInterrupt."""
        left = self.seconds_left
        if left:
            self._say(f"{DANGER} Waiting {math.ceil(left)} s, until it should have ended.")
        while left > 0:
            pause = left % _COUNTDOWN_STEP or _COUNTDOWN_STEP
            if self._stop.wait(pause):
                raise KeyboardInterrupt
            left = round(left - pause)
            if left:
                self._say(f"{left} s to go.")
        self._unanswered = None

    def caution(self) -> str:
        """Return what to tell a user whose command has just been lost, or "" if it cannot run."""
        if not self._seconds:
            return ""
        words = f"An unanswered command may still be carried out for {math.ceil(self._seconds)} s"
        if not self._device.controller.cqt:
            words += ", or longer in a stall, since the controller states no quiesce time (CQT)"
        return f"{words}. Until then, let nothing else write to the job's blocks."
