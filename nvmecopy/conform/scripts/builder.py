"""Writing the lines of one script. The words in them are the functions of helpers.sh."""

from __future__ import annotations

import shlex
from collections.abc import Iterable
from typing import NamedTuple

from nvmecopy.conform import patterns
from nvmecopy.conform.probe import BashScript, dword_flags
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.admin import Cns
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend
from nvmecopy.protocol.entries import Command, Sqe
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import ELBAS, IdentifyController, Oncs
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.wire import Wire
from nvmecopy.transport.base import Request

_STRUCTURES: dict[int, type[Wire]] = {
    Cns.CONTROLLER: IdentifyController,
    Cns.NAMESPACE: IdentifyNamespace,
    Cns.COMMAND_SET_NAMESPACE: NvmNamespace,
}
_LINE = 64  # bytes in a line of a block's content


class Place(NamedTuple):
    """Where a number lies in the Identify data."""

    cns: int
    offset: int
    size: int


def place_of(name: str, index: int | None = None) -> Place:
    """Return the place of an Identify field, or of one entry in a list of LBA formats."""
    cns = next(cns for cns, structure in _STRUCTURES.items() if name in structure.FIELDS)
    first_bit, width = _STRUCTURES[cns].FIELDS[name].spans[0]
    if index is None:
        return Place(cns, first_bit // 8, width // 8)
    return Place(cns, first_bit // 8 + 4 * index, 4)


def block(area: Area, lba: int) -> Blocks:
    """Return a block as a script writes it: text that bash can print, and the run's kind of PI."""
    offsets = range(0, area.format.data_size, _LINE)
    lines = (f"byte {at} of namespace {area.nsid}, LBA {lba}" for at in offsets)
    data = "".join(f"{line:>{_LINE - 1}}\n" for line in lines).encode()
    return patterns.with_pi(area, lba, patterns.block(area, lba)._replace(data=data))


def choice(data: str, metadata: str) -> str:
    """Return an argument of `has` in helpers.sh."""
    if "?" in metadata:
        return f"'{data}/{metadata}'"
    return f"{data}/{metadata}" if metadata else data


def unchanged(area: Area, lba: int) -> str:
    """Return the line which checks that a block holds what the script wrote there."""
    own = choice(f"{area.nsid}:{lba}", block(area, lba).metadata.hex())
    return f"holds {area.nsid} {lba} {own}"


def status_words(statuses: Iterable[int]) -> str:
    return " ".join(f"{status:03X}h" for status in dict.fromkeys(statuses))


class ScriptBuilder:
    """Collects a script: first what it asks of the drive, which writes nothing, then its steps."""

    def __init__(self, setup: TestSetup) -> None:
        self.setup = setup
        self._checks: list[str] = []
        self._steps: list[str] = []
        self._areas: dict[int, Area] = {}
        self._written: dict[int, list[range]] = {}

    def finish(self) -> BashScript:
        overwrites = "; ".join(
            f"{_describe_runs(runs)} of namespace {nsid}"
            for nsid, runs in sorted(self._written.items())
        )
        lines = [*self._checks]
        if overwrites:
            lines.append(f"overwrites {shlex.quote(overwrites)}")
        if self._needs_lbafee():
            lines += [f"must {_change_behavior('lbafee', 1)}", "lasting=${#undo[@]}"]
        return BashScript((*lines, *self._steps), overwrites)

    def _needs_lbafee(self) -> bool:
        extended = any(area.format.needs_lbafee for area in self._areas.values())
        return extended and bool(self.setup.controller.ctratt & ELBAS)

    # What the script asks of the drive.

    def use(self, area: Area) -> None:
        """Require a namespace with the area's NSID and format."""
        if area.nsid in self._areas:
            return
        self._areas[area.nsid] = area
        format = area.format
        layout = "extended" if format.extended and format.metadata_size else "separate"
        sizes = f"{format.data_size}+{format.metadata_size}"
        line = f"namespace {area.nsid} {sizes} {layout} {format.pi_type}"
        if format.pi_type == 1:
            line += f" {format.ref_mask:#x}"
        self._checks.append(line)
        if format.pi_type and not format.pi_only:
            self.read_field("dps", area.nsid)
            otherwise = f"namespace {area.nsid} has its PI at the other end of the metadata"
            self.require(f"(dps >> 3 & 1) == {format.pi_first:d}", otherwise)
        if format.pi_type and self._has_extended_formats(area):
            identify, nvm = self.setup.structures[area.nsid]
            place = place_of("elbafs")
            offset = f"$(({place.offset} + 4 * format_index))"
            self._checks.append(f"identify elbaf {place.cns} {area.nsid} {offset} 4")
            same = f"elbaf == {nvm.elbafs[identify.format_index].bits:#x}"
            self.require(same, f"namespace {area.nsid} has another guard or storage tag size")

    def _has_extended_formats(self, area: Area) -> bool:
        """Return whether the drive has the structure that names a guard. Older ones refuse it."""
        return area.nsid in self.setup.structures and bool(self.setup.structures[area.nsid][1].bits)

    def use_other_host(self, area: Area) -> None:
        self._checks.append(f"other_host {area.nsid}")

    def read_field(self, name: str, nsid: int = 0, place: Place | None = None) -> None:
        """Read an Identify field into the shell variable `name`."""
        cns, offset, size = place or place_of(name)
        if cns == Cns.CONTROLLER:
            nsid = 0
        self._checks.append(f"identify {name} {cns} {nsid} {offset} {size}")

    def require(self, condition: str, otherwise: str) -> None:
        """Give up before anything is written, unless this arithmetic on the fields holds."""
        self._checks.append(f"(({condition})) || give_up {shlex.quote(f'{otherwise}.')}")

    def require_copy(self) -> None:
        self.read_field("oncs")
        self.require(f"oncs & {Oncs.COPY:#x}", "this drive has no Copy")

    # Its steps.

    def explain(self, text: str) -> None:
        """Start a paragraph of the script with a comment."""
        self._steps += ["", f"# {text}"]

    def add(self, *lines: str) -> None:
        self._steps += lines

    def check(self, condition: str, otherwise: str) -> None:
        """Report the fault unless this arithmetic holds. `otherwise` may name shell variables."""
        self.add(f'(({condition})) || fault "{otherwise}."')

    def overwrites(self, nsid: int, slba: int, count: int) -> None:
        self._written.setdefault(nsid, []).append(range(slba, slba + count))

    def write_block(self, area: Area, lba: int, *flags: str) -> str:
        """Return the command that gives a block its own content."""
        self.use(area)
        self.overwrites(area.nsid, lba, 1)
        metadata = block(area, lba).metadata.hex()
        return f"write_block {area.nsid} {lba} {metadata} {' '.join(flags)}".rstrip()

    def fill(self, area: Area, lbas: Iterable[int]) -> None:
        self.add(*(f"must {self.write_block(area, lba)}" for lba in lbas))

    def reset_zones(self, area: Area) -> None:
        """Empty the zone of an area's sources, and that of its destination."""
        self.use(area)
        self.overwrites(area.nsid, area.slba, 2 * area.namespace.zone_size)
        # In this order, a drive with larger zones refuses before more is lost than the script says.
        for zone in (patterns.destination(area), area.slba):
            reset = ZoneManagementSend(nsid=area.nsid, slba=zone, zsa=ZoneAction.RESET)
            self.add(f"must {self.command(reset)}  # Reset Zone")

    def change_behavior(self, name: str, value: int, *, must: bool = True) -> None:
        """Set one field of Host Behavior Support, until `put_back`."""
        line = _change_behavior(name, value)
        self.add(f"must {line}" if must else line)

    def command(self, command: Command, data: bytes = b"", *, read: int = 0) -> str:
        return self.request(Request(bytes(command), command.ADMIN, data, read_length=read))

    def request(
        self, request: Request, *, other_host: bool = False, name: str = "", unit: int = 32
    ) -> str:
        """Return the line that sends a request. What it reads goes to the file "output".

        If it has data, a step is added that saves that in a file, in words of `unit` bytes.
        """
        sqe = Sqe.decode(request.sqe)
        if request.admin:
            words = ["admin", f"--namespace-id={sqe.nsid}"]
        else:
            words = ["io_as_other_host" if other_host else "io", str(sqe.nsid)]
        words += [f"--opcode={sqe.opcode:#04x}", *dword_flags(sqe)]
        if request.data:
            name = name or f"input{len(self._steps)}"
            starts = range(0, len(request.data), unit)
            digits = " ".join(request.data[at : at + unit].hex() for at in starts)
            self.add(f"bytes {digits} >{name}")
            words += ["--write", f"--data-len={len(request.data)}", f"--input-file={name}"]
        elif request.read_length:
            words += ["--read", f"--data-len={request.read_length}", "--input-file=output"]
        return " ".join(words)

    def read_output(self, variable: str, structure: type[Wire], name: str) -> None:
        """Read a field of what the last command returned. Of a longer one, the low 8 bytes."""
        first_bit, width = structure.FIELDS[name].spans[0]
        self.add(f"number {variable} output {first_bit // 8} {min(width // 8, 8)}")


def _change_behavior(name: str, value: int) -> str:
    first_bit, width = HostBehavior.FIELDS[name].spans[0]
    digits = value.to_bytes(width // 8, "little").hex()
    return f"change_behavior {first_bit // 8} {digits}  # {name.upper()}"


def _describe_runs(runs: list[range]) -> str:
    merged: list[range] = []
    for run in sorted(runs, key=lambda run: run.start):
        if merged and run.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(run.stop, merged[-1].stop))
        else:
            merged.append(run)
    listed = ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in merged)
    return f"LBA {listed}" if listed.isdigit() else f"LBAs {listed}"
