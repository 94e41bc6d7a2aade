"""`--identify FILE`: a drive as far as pasted or saved Identify data describes it.

A paste may lack any field, and the decoder gives those as 0. So nothing here uses a field without
asking whether the paste had it, and each that matters and is missing becomes an `Unknown`.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.layouts import STRUCTURES, usable_fields
from nvmecopy.capture.reader import decode
from nvmecopy.capture.record import Record
from nvmecopy.errors import InputError, file_error
from nvmecopy.plan.quirks import Quirk, quirks_for
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.controller import ELBAS, IdentifyController, Oncs
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import OWN_ATOMICS, NvmNamespace
from nvmecopy.protocol.identify.snapshot import IdentifySnapshot, NamespaceSnapshot

MAX_FILE_BYTES = 16 << 20
LIMITS = ("mssrl", "mcl", "msrc")
NEVER_KNOWN = (
    "Identify data does not show CDFE, LBAFEE, the other namespaces, or whether the controller "
    "does what it reports. A namespace without 'nvme zns id-ns' is taken not to be zoned."
)

_SIZE = IdentifyController.SIZE
_WANTED = (
    "--identify takes the output of 'nvme id-ctrl', 'nvme id-ns' or 'nvme nvm-id-ns', of SPDK's or "
    "nvmecontrol's identify, or of 'smartctl -a'."
)
_CHANGING = ("nuse", "unvmcap", "cntlid")  # two pastes of one drive may differ in these


class Unknown(NamedTuple):
    """Something that matters to Copy, and that the paste does not say."""

    nsid: int | None  # None for the controller
    subject: str
    structure: str  # nvme-cli's command for it
    fields: Sequence[str]
    assumed: str | None  # what a simulator does instead; None if a rehearsal would mean nothing

    def __str__(self) -> str:
        owner = f"Namespace {self.nsid}" if self.nsid else "Controller"
        command = self.structure.replace("zns-", "zns ")
        return f"{owner}: {self.subject} ({', '.join(self.fields)} of 'nvme {command}')"

    def to_json(self) -> dict[str, Any]:
        return self._asdict()


class _Pasted:
    """One Identify structure, put together from every paste of it."""

    def __init__(self, name: str, nsid: int | None = None) -> None:
        self.name = name
        self.nsid = nsid
        self.value: Any = STRUCTURES[name]()
        self.known: set[str] = set()  # the fields, as far as they matter to Copy
        self.known_bits = 0

    def add(self, path: str, record: Record) -> None:
        structure = record.structure
        assert structure is not None
        given = record.exchange.data_known
        for name, field in sorted(structure.FIELDS.items()):
            if name in _CHANGING or not field.mask & given & self.known_bits:
                continue
            if field.mask & ~(given & self.known_bits):
                differs = (structure.bits ^ self.value.bits) & field.mask & given & self.known_bits
            else:
                differs = _comparable(structure, name) != _comparable(self.value, name)
            if differs:
                owner = f"namespace {self.nsid}" if self.nsid else "the controller"
                raise InputError(
                    f"{path}: there is more than one {self.name} for {owner}, and they differ in "
                    f"{name}. Give the data of one drive, once."
                )
        # Bits that are unknown are 0, but for NLBAF, which a list of formats implies.
        kept = self.value.bits & ~given
        self.value = structure.from_bits(kept | structure.bits & (given | ~self.known_bits))
        self.known_bits |= given
        self.known = usable_fields(self.value, self.known_bits)

    def lacks(self, subject: str, *fields: str, assumed: str | None = None) -> list[Unknown]:
        """Return one Unknown if any of these fields is missing, and otherwise none."""
        missing = [field for field in fields if field not in self.known]
        return [Unknown(self.nsid, subject, self.name, missing, assumed)] if missing else []


def _comparable(structure: Any, name: str) -> object:
    """Return a field without what tools print differently: padding, and a format's performance."""
    value = getattr(structure, name)
    if name == "lbafs":
        return [(format.ms, format.ds) for format in value]
    return value.strip() if isinstance(value, str) else value


class PastedDrive:
    """What some files say about one drive, and what they leave unknown."""

    def __init__(self, paths: Sequence[str], warn: Callable[[str], None]) -> None:
        self._structures: dict[tuple[str, int | None], _Pasted] = {}
        records = [(path, record) for path in paths for record in _read(path, warn)]
        for (path, record), nsid in zip(records, _nsids(records, warn), strict=True):
            self._structure(str(record.structure_name), nsid).add(path, record)
        self.nsids = sorted({nsid for _, nsid in self._structures if nsid})
        self.controller: IdentifyController = self._structure("id-ctrl").value
        self.unknown = self._controller_unknowns()
        self.namespaces: list[Namespace] = []  # those whose format and limits are known
        for nsid in self.nsids:
            self._describe(nsid)

    def known(self, name: str, field: str, nsid: int | None = None) -> Any:
        """Return a field of a structure, or None if the paste lacks it."""
        pasted = self._structure(name, nsid)
        return getattr(pasted.value, field) if field in pasted.known else None

    def has_bits(self, field: str, mask: int) -> bool:
        """Whether the paste has these bits of a field of Identify Controller."""
        wanted = IdentifyController.FIELDS[field].place(mask)
        return not wanted & ~self._structure("id-ctrl").known_bits

    @property
    def has_copy(self) -> bool | None:
        oncs = self.known("id-ctrl", "oncs")
        return None if oncs is None else bool(oncs & Oncs.COPY)

    def snapshot(self) -> IdentifySnapshot:
        """Return the data for a simulator, unless too much is unknown to rehearse on one."""
        needed = [f"\n- {each}" for each in self.unknown if each.assumed is None]
        if needed:
            raise InputError(
                f"The Identify data lacks what a rehearsal depends on:{''.join(needed)}\n"
                "Add it with another --identify, or describe the drive in a profile."
            )
        namespaces = []
        for each in self.namespaces:
            nvm, zoned = (self._structure(n, each.nsid).value for n in ("nvm-id-ns", "zns-id-ns"))
            structures = bytes(each.identify), bytes(nvm), bytes(zoned)
            namespaces.append(NamespaceSnapshot(each.nsid, each.csi, *structures))
        controller = self.controller.replace(
            nn=max(self.controller.nn, *self.nsids), mn=self.controller.model or "unknown model"
        )
        assumed = [f"{each} is unknown, and taken as {each.assumed}." for each in self.unknown]
        return IdentifySnapshot(bytes(controller), namespaces, [*assumed, NEVER_KNOWN])

    def _structure(self, name: str, nsid: int | None = None) -> _Pasted:
        return self._structures.setdefault((name, nsid), _Pasted(name, nsid))

    def _controller_unknowns(self) -> list[Unknown]:
        lacks = self._structure("id-ctrl").lacks
        unknown = lacks("whether it has Copy", "oncs")
        if self.has_copy is not False:
            unknown += lacks("its descriptor formats", "ocfs")
        unknown += lacks("its model, which reveals known faults", "mn", assumed="none we know")
        unknown += lacks("the largest transfer", "mdts", assumed="unlimited")
        unknown += lacks("the atomic write size", "awupf", assumed="one block")
        if not self.nsids:
            unknown.append(Unknown(None, "every namespace", "id-ns", ["all"], None))
        return unknown

    def _describe(self, nsid: int) -> None:
        """Note what is unknown about a namespace, and list it if its routes can be told."""
        own = self._structure("id-ns", nsid)
        zoned = self._structure("zns-id-ns", nsid)
        needed = own.lacks("its format", "flbas", "lbafs", "dps")
        needed += self._protection_unknowns(nsid) if not needed else []
        if self.has_copy is not False:
            needed += own.lacks("its Copy limits", *LIMITS)
        if zoned.known:
            needed += zoned.lacks("its zone size", "lbafe")
        self.unknown += needed + own.lacks("its size", "nsze")
        self.unknown += own.lacks("write protection", "nsattr", assumed="off")
        atomics = ("nawupf", "nabspf") if own.value.nsfeat & OWN_ATOMICS else ()
        self.unknown += own.lacks(
            "its atomic sizes", "nsfeat", *atomics, assumed="the controller's"
        )
        if zoned.known:
            self.unknown.append(
                Unknown(nsid, "the zones' capacity", "zns-report-zones", ["zcap"], "their size")
            )
        if all(each.assumed for each in needed):
            nvm = self._structure("nvm-id-ns", nsid).value
            zones = zoned.value if zoned.known else None
            self.namespaces.append(Namespace.from_identify(nsid, own.value, nvm, zones))

    def _protection_unknowns(self, nsid: int) -> list[Unknown]:
        """Return what is unknown about the PI format. Without ELBAS there is only one."""
        identify = self._structure("id-ns", nsid).value
        nvm = self._structure("nvm-id-ns", nsid)
        ctratt = self.known("id-ctrl", "ctratt")
        sizes = identify.lbafs[identify.format_index]
        # SPDK offers the wide guards with ELBAS clear.
        only_one = ctratt is not None and not ctratt & ELBAS
        if not identify.pi_type or (
            only_one and Quirk.IGNORES_PI not in quirks_for(self.controller)
        ):
            return []
        if sizes.ms >= 16 and sizes.ds >= 12 and "elbafs" not in nvm.known:  # room for a wide guard
            return nvm.lacks("its guard", "elbafs")
        return nvm.lacks("its storage tag", "elbafs", "lbstm", "pic", assumed="absent or unchecked")


def _read(path: str, warn: Callable[[str], None]) -> list[Record]:
    """Return the Identify structures in a file, or on standard input for "-"."""
    try:
        if path == "-":
            raw = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with open(path, "rb") as file:
                raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise file_error(path, "read", error) from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: this is over 16 MiB. Cut it down to the Identify data.")
    try:
        if len(raw) % _SIZE == 0 and bytes(8) in raw:  # binary structures, one after another
            records = [_binary(raw[at : at + _SIZE]) for at in range(0, len(raw), _SIZE)]
        else:
            records = list(decode(raw, warn=lambda text: warn(f"{path}: {text}")))
    except InputError as error:
        raise InputError(f"{path}: {error} {_WANTED}") from None
    found = [record for record in records if _is_identify(record)]
    if not found:
        raise InputError(f"{path}: there is no Identify data in it. {_WANTED}")
    return found


def _is_identify(record: Record) -> bool:
    """Whether it describes the controller or one namespace, and not what all have in common."""
    return record.structure_name not in (None, "host-behavior") and record.nsid != ALL_NAMESPACES


def _binary(raw: bytes) -> Record:
    """Decode one binary structure. That of nvm-id-ns may be all zeros, and so goes unrecognised."""
    with suppress(InputError):
        if _is_identify(record := next(decode(raw))):
            return record
    if NvmNamespace.decode(raw).reserved:
        raise InputError("it is binary, but holds no Identify structure. Check the file's name.")
    return next(decode(raw, DecodeHints("nvm-id-ns")))


def _nsids(
    records: Sequence[tuple[str, Record]], warn: Callable[[str], None]
) -> Iterator[int | None]:
    """Yield each structure's NSID. JSON and binary name none, so their order has to tell."""
    taken = {record.nsid for _, record in records if record.structure_name == "id-ns"}
    free = (nsid for nsid in range(1, len(records) + 2) if nsid not in taken)
    nsids = [r.nsid or next(free) for _, r in records if r.structure_name == "id-ns"]
    if numbered := [str(nsid) for nsid in nsids if nsid not in taken]:
        warn(f"Namespaces that the data does not number are taken as NSID {', '.join(numbered)}.")
    names = [record.structure_name for _, record in records]
    for index, (path, record) in enumerate(records):
        name = record.structure_name
        before = names[:index]
        if name == "id-ctrl":
            yield None
        elif record.nsid:
            yield record.nsid
        elif names.count(name) == len(nsids):  # there is one for each namespace
            yield nsids[before.count(name)]
        elif "id-ns" in before and name not in before[-before[::-1].index("id-ns") - 1 :]:
            yield nsids[before.count("id-ns") - 1]
        else:
            raise InputError(
                f"{path}: cannot tell which namespace this {name} is for. Give it just after that "
                "namespace's id-ns."
            )
