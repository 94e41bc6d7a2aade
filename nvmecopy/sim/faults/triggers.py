"""Faults: what each kind takes, and how an armed one waits for its command."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

from nvmecopy.errors import InputError
from nvmecopy.protocol.opcodes import Admin, Io, opcode_name
from nvmecopy.protocol.status import Status
from nvmecopy.sim.state.shared import SharedState
from nvmecopy.text.numbers import parse_number
from nvmecopy.text.wording import describe_extent, quote, suggest

MAX_ARMED = 256
LONGEST_DELAY = 3_600_000  # milliseconds

# What an armed fault can wait for: whether it is an admin command, and its opcode.
COMMANDS: dict[str, tuple[bool, int | None]] = {"any": (False, None)} | {
    member.name.lower().replace("_", "-"): (opcodes is Admin, member.value)
    for opcodes in (Io, Admin)
    for member in opcodes
}

_PLACE = ("nsid", "lba", "count")
_TRIGGER = ("command", "nth", "times")

# The fields that each kind takes.
KINDS: dict[str, tuple[str, ...]] = {
    "flip-bit": (*_PLACE, "bit"),
    "bad-guard": _PLACE,
    "bad-app-tag": _PLACE,
    "bad-ref-tag": _PLACE,
    "bad-storage-tag": _PLACE,
    "unreadable": _PLACE,
    "status": (*_TRIGGER, "status", "dnr", "range", "out_of_order"),
    "delay": (*_TRIGGER, "ms"),
    "corrupt": (*_TRIGGER, "block", "bit"),
    "power-loss": (*_TRIGGER, "block", "lose_cache"),
    "late": (*_TRIGGER, "ms"),
    "replace-namespace": (*_TRIGGER, "nsid"),
}
_VERSION_3_KINDS = ("late", "replace-namespace")  # which an older image cannot hold
_REQUIRED = ("lba", "status", "ms")


class Fault(NamedTuple):
    """One injected fault. docs/faults.md describes the kinds."""

    kind: str
    nsid: int = 1
    lba: int = 0
    count: int = 1  # type: ignore[assignment]
    bit: int = 0  # of the block's data
    command: str = "copy"
    nth: int = 1  # the first matching command that it hits, from 1
    times: int | None = 1  # how many in a row; None is all
    status: int = 0  # SCT << 8 | SC
    dnr: bool = False
    range: int | None = None  # the descriptor's index; Copies that lack it do not match
    out_of_order: bool = False  # the ranges after it are still copied
    ms: int = 0
    block: int = 0  # of those that the command writes, from 0
    lose_cache: bool = False

    @classmethod
    def from_given(cls, kind: str, given: Mapping[str, Any], *, flags: bool = False) -> Self:
        """Make a fault from the keys that a user wrote. With `flags`, errors name flags instead."""

        def spell(names: Collection[str]) -> str:
            if not flags:
                return ", ".join(names)
            return ", ".join("-n" if n == "nsid" else "--" + n.replace("_", "-") for n in names)

        takes = KINDS[kind]
        if extra := [name for name in given if name not in takes]:
            raise InputError(f"the kind {kind} does not take {spell(extra)}. Use {spell(takes)}.")
        if missing := [name for name in _REQUIRED if name in takes and name not in given]:
            raise InputError(f"the kind {kind} needs {spell(missing)}. Add it.")
        return cls(kind, **given).checked()

    @property
    def waits(self) -> bool:
        """Whether the fault waits for a command, and does not damage blocks at once."""
        return "command" in KINDS[self.kind]

    def checked(self) -> Self:
        """Return the fault, or raise InputError if its values make no sense together."""
        for word, known in ((self.kind, KINDS), (self.command, COMMANDS)):
            if word not in known:
                raise InputError(f"{quote(word)} is not known. {suggest(word, known)}")
        problems = {
            "nth, times and count start at 1. Use 1 or more.": (
                self.nth < 1 or self.count < 1 or (self.times is not None and self.times < 1)
            ),
            "a status is SCT << 8 | SC, from 0x001 to 0x7ff. Give DNR by itself.": (
                self.kind == "status" and not 0 < self.status < 0x800
            ),
            "only a Copy has ranges. Leave out the range, or the command.": (
                self.range is not None and self.command != "copy"
            ),
            "only an I/O command can be late. Choose one, such as copy or write.": (
                self.kind == "late" and COMMANDS[self.command][0]
            ),
            "out-of-order completion needs the range that fails. Add it.": (
                self.out_of_order and self.range is None
            ),
            f"the longest delay is {LONGEST_DELAY} ms. Use less.": (
                not 0 <= self.ms <= LONGEST_DELAY
            ),
        }
        for message, present in problems.items():
            if present:
                raise InputError(message)
        return self

    def __str__(self) -> str:
        return f"{self._subject()}: {self._effect()}"

    def _subject(self) -> str:
        if not self.waits:
            return f"Namespace {self.nsid}, {describe_extent(self.lba, self.count)}"
        admin, opcode = COMMANDS[self.command]
        name = "I/O" if opcode is None else opcode_name(opcode, admin=admin)
        skipping = f", after letting {self.nth - 1} pass" if self.nth > 1 else ""
        if self.times is None:
            return f"Every {name} command{skipping}"
        if self.times > 1:
            return f"The next {self.times} {name} commands{skipping}"
        return f"The next {name} command{skipping}"

    def _effect(self) -> str:
        where = "" if self.range is None else f" at range {self.range}"
        later = ", with the later ranges copied" if self.out_of_order else ""
        cache = ", and unflushed writes lost" if self.lose_cache else ""
        effects = {
            "flip-bit": f"data bit {self.bit} flipped",
            "bad-guard": "guard spoiled",
            "bad-app-tag": "application tag spoiled",
            "bad-ref-tag": "reference tag spoiled",
            "bad-storage-tag": "storage tag spoiled",
            "unreadable": "unreadable until written",
            "status": f"{Status(self.status, self.dnr)}{where}{later}",
            "delay": f"completion {self.ms} ms late",
            "corrupt": f"bit {self.bit} of written block {self.block} silently flipped",
            "power-loss": f"power cut after {self.block} of its blocks{cache}",
            "late": f"connection lost, and the command carried out {self.ms} ms later",
            "replace-namespace": f"namespace {self.nsid} replaced just before it runs",
        }
        return effects[self.kind]

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind} | {name: getattr(self, name) for name in KINDS[self.kind]}


def parse_times(text: str) -> int | None:
    return None if text.strip().lower() == "always" else parse_number(text, 32)


def arm(shared: SharedState, fault: Fault) -> None:
    """Make a fault wait for its command."""
    waiting = shared.get("faults", [])
    if len(waiting) >= MAX_ARMED:
        raise InputError(f"{MAX_ARMED} faults are armed, which is the most. Clear them first.")
    if fault.kind in _VERSION_3_KINDS:
        shared.store.upgrade(3)
    shared.store.put("faults", [*waiting, fault.to_json()])


def armed(shared: SharedState) -> list[Fault]:
    """Return the faults that wait for a command."""
    return [Fault(**record) for record in shared.get("faults", ())]


def trigger_faults(shared: SharedState, opcode: int, admin: bool, last_range: int) -> list[Fault]:
    """Count a command against every armed fault, and return those that it sets off."""
    kinds: list[tuple[bool, int | None]] = [(admin, opcode)]
    # Every job asks for Reservation Reports on the side, which must not use up a fault's count.
    if opcode != Io.RESERVATION_REPORT:
        kinds.append((admin, None))
    before = armed(shared)
    after = []
    triggered = []
    for fault in before:
        matches = COMMANDS[fault.command] in kinds
        if not matches or (fault.range or 0) > last_range:
            after.append(fault)
        elif fault.nth > 1:
            after.append(fault._replace(nth=fault.nth - 1))
        else:
            triggered.append(fault)
            if fault.times != 1:
                after.append(fault._replace(times=fault.times and fault.times - 1))
    if after != before:
        shared.store.put("faults", [fault.to_json() for fault in after])
    return triggered
