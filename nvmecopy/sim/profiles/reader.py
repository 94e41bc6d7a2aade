"""Reading a profile from YAML. docs/profiles.md describes the keys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from nvmecopy.errors import InputError
from nvmecopy.files import read_start
from nvmecopy.protocol.ana import ANA_STATES
from nvmecopy.protocol.commands.admin import MAX_LBA_FORMATS, Csi
from nvmecopy.protocol.commands.reservations import TYPE_NAMES
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.guard import GUARDS
from nvmecopy.protocol.wire import Field, Wire
from nvmecopy.sim.faults.lies import Lie
from nvmecopy.sim.faults.triggers import COMMANDS, KINDS, MAX_ARMED, Fault, parse_times
from nvmecopy.sim.profiles.model import (
    DEFAULT_NAMESPACES,
    LbaFormatProfile,
    NamespaceProfile,
    Profile,
    Zones,
    shipped_profiles,
)
from nvmecopy.sim.profiles.populate import ATOMIC_FIELDS, PREFERRED_FIELDS
from nvmecopy.sim.state.ana import DEFAULT_ANATT, AnaSetting
from nvmecopy.sim.state.capabilities import OPTIONAL
from nvmecopy.sim.state.namespace import MAX_BLOCKS, SHORT_LIST
from nvmecopy.sim.state.shared import SimBehavior
from nvmecopy.text.encoding import decode_text
from nvmecopy.text.yaml_reader import Node, read_documents

MAX_FILE_BYTES = 1 << 20
MAX_NSID = 1024
_NQN_BYTES = 223
MAX_LIST = 1024  # fast pairs, and the read-only ranges of a namespace

Entries = Mapping[str, Node]

_FIELDS = ("mssrl", "mcl", "msrc", "dlfeat", "noiob", *ATOMIC_FIELDS, *PREFERRED_FIELDS)
_TEXTS = {"model": "mn", "serial": "sn", "firmware": "fr"}
_IDENTITY = ("vid", "ssvid", "ieee")
# Fields that id_ctrl, id_ns and nvm_id_ns cannot set, because other keys decide them.
_DERIVED = (
    *("mdts", "cntlid", "unvmcap"),
    *("nsze", "nlbaf", "nulbaf", "flbas", "dps", "nsattr", "lbstm"),
)
_VERSIONS = {"1.4": 0x1_0400, "2.0": 0x2_0000, "2.1": 0x2_0100}
_TOP_KEYS = (
    *("namespaces", *_TEXTS, "version", "mdts", "formats", "tag_order", "nvmcsa", "elbas"),
    *("awun", "awupf", "fast_copy", "fast_copy_dnr", "source_namespaces", "without"),
    *("lba_formats", "faults", *_FIELDS, "base", "lies", "nqn", *_IDENTITY),
    *("id_ctrl", "id_ns", "nvm_id_ns", "ana", "anatt"),
)
_NAMESPACE_KEYS = (
    *("nsid", "size", *LbaFormatProfile._fields, "extended", "pi_type", "pi_position", "lbstm"),
    *("pattern", "zones", "command_set", "mam", "write_protected", "read_only", "reservation"),
    *(*_FIELDS, "id_ns", "nvm_id_ns"),
)
_RANGE_FILE = (
    "This looks like a range file, which goes after --ranges. A profile describes a device."
)
_HINTS = {
    "ranges": _RANGE_FILE,
    "destination": _RANGE_FILE,
    "limits": "Write mssrl, mcl and msrc by themselves, at the top or in a namespace.",
    "oui": "Write 'ieee', as Identify does.",
    "blocks": "Write 'size' for the number of blocks, or 'block' for the bytes in one.",
}


def read_profile(path: str) -> Profile:
    """Read a profile's file. Its keys replace those of the shipped profile that `base` names."""
    return _profile(_with_base(_read_entries(path)))


def _with_base(top: Entries) -> Entries:
    if "base" not in top:
        return top
    shipped = shipped_profiles()
    base = _read_entries(shipped[top["base"].choice(shipped)])
    return {**_with_base(base), **top}


def _read_entries(path: str) -> Entries:
    raw = read_start(path, MAX_FILE_BYTES + 1)
    if raw.startswith(b"SQLite format 3\0"):
        raise InputError(f"{path}: this is an image, not a profile. Give it a name like lab.img.")
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: a profile has 1 MiB at most. Check that this is the right file.")
    documents = read_documents(decode_text(raw), path)
    if not documents:
        raise InputError(f"{path}: the profile is empty. Write a key such as 'mssrl: 128'.")
    if len(documents) > 1:
        raise documents[1].error("a profile is one YAML document. Remove the '---' before this.")
    return documents[0].mapping(_TOP_KEYS, _HINTS)


def _profile(top: Entries) -> Profile:
    values: dict[str, Any] = {key: _text(top[key], key) for key in _TEXTS if key in top}
    values |= {key: top[key].switch() for key in ("nvmcsa", "elbas") if key in top}
    values |= {key: top[key].number(16) for key in ("awun", "awupf") if key in top}
    if "version" in top:
        values["version"] = _VERSIONS[top["version"].choice(_VERSIONS)]
    if "mdts" in top:
        values["mdts"] = _within(top["mdts"], 0, 20)
    if "formats" in top:
        values["formats"] = [_within(item, 0, 3) for item in top["formats"].items()]
    if "without" in top:
        values["without"] = [_word(item, OPTIONAL) for item in top["without"].items()]
    if "nqn" in top:
        values["nqn"] = _nqn(top["nqn"])
    if "lba_formats" in top and isinstance(top["lba_formats"].value, str):
        values["own_formats"] = bool(top["lba_formats"].choice(("own",)))
    elif "lba_formats" in top:
        items = _items(top["lba_formats"], MAX_LBA_FORMATS)
        values["lba_formats"] = [_lba_format(i, i.mapping(LbaFormatProfile._fields)) for i in items]
    if "faults" in top:
        items = _items(top["faults"], MAX_ARMED)
        values["faults"] = [_fault(item) for item in items]
        values["fault_places"] = [str(item.error("")) for item in items]
    values["controller_fields"] = _raw_fields(top.get("id_ctrl"), IdentifyController) | {
        key: top[key].number(IdentifyController.FIELDS[key].width)
        for key in _IDENTITY
        if key in top
    }
    profile = Profile(**values, **_identify_fields(top))
    namespaces = _namespaces(top, profile.elbas)
    nsids = [each.nsid for each in namespaces]
    profile = profile._replace(namespaces=namespaces, settings=_settings(top, nsids))
    _check(top, profile)
    if "ana" in top or "anatt" in top:
        items = _items(top["ana"], MAX_LIST) if "ana" in top else []
        profile = profile._replace(
            anatt=_optional(top, "anatt", 1, 255, default=DEFAULT_ANATT),
            ana=[_ana_setting(item, nsids) for item in items],
        )
    return profile


def _check(top: Entries, profile: Profile) -> None:
    if not profile.nvmcsa and (max(profile.formats, default=0) > 1 or profile.version > 0x2_0000):
        raise top["nvmcsa"].error(
            "formats 2h and 3h, and versions after 2.0, require NVMCSA. Remove this line, or "
            "write 'formats: [0, 1]'."
        )
    formats = profile.all_lba_formats()
    extended = profile.elbas or Lie.IGNORES_LBAFEE in profile.settings.lies
    if not extended and any(format.needs_elbas for format in formats):
        raise top["elbas"].error(
            "storage tags and the 32b and 64b guards require ELBAS. Remove them or this line, or "
            "write 'lies: [ignores-lbafee]' to offer them without it."
        )
    limit = MAX_LBA_FORMATS if profile.elbas else SHORT_LIST
    if len(formats) > limit:
        raise (top.get("lba_formats") or top["namespaces"]).error(
            f"with those that the namespaces use there are {len(formats)} LBA formats, and {limit} "
            "is the most. List fewer under lba_formats."
        )
    largest = max((each.format.data_size for each in profile.namespaces), default=0)
    if profile.mdts and 4096 << profile.mdts < largest:
        raise top["mdts"].error(f"this is too little for one block of {largest} bytes. Raise it.")


def _settings(top: Entries, nsids: list[int]) -> SimBehavior:
    values: dict[str, Any] = {}
    if "tag_order" in top:
        values["tag_order"] = top["tag_order"].choice(("big", "little"))
    if "fast_copy_dnr" in top:
        values["fast_copy_dnr"] = top["fast_copy_dnr"].switch()
    if "source_namespaces" in top:
        values["source_namespaces"] = _within(top["source_namespaces"], 1, 256)
    if "lies" in top:
        known = tuple(lie.value for lie in Lie)
        values["lies"] = list(dict.fromkeys(_word(item, known) for item in top["lies"].items()))
    if fast := top.get("fast_copy"):
        if isinstance(fast.value, str):
            values["fast_pairs"] = None if fast.choice(("all", "none")) == "all" else []
        else:
            values["fast_pairs"] = [_pair(item, nsids) for item in _items(fast, MAX_LIST)]
    return SimBehavior(**values)


def _pair(node: Node, nsids: list[int]) -> list[int]:
    entries = _complete(node, ("source", "destination"))
    return [_nsid(entries["source"], nsids), _nsid(entries["destination"], nsids)]


def _nsid(node: Node, nsids: list[int]) -> int:
    if node.number() not in nsids:
        raise node.error(f"there is no namespace {node.number()}. Add it under namespaces.")
    return node.number()


def _ana_setting(node: Node, nsids: list[int]) -> AnaSetting:
    entries = node.mapping(("state", "nsid", "port", "transition_ms"))
    if "state" not in entries:
        raise node.error(f"the state is missing. Add one of: {', '.join(ANA_STATES)}.")
    return AnaSetting(
        _word(entries["state"], ANA_STATES),
        _nsid(entries["nsid"], nsids) if "nsid" in entries else 0,
        _optional(entries, "port", 1, 0xFFFF),
        entries["transition_ms"].number(32) if "transition_ms" in entries else 0,
    )


def _namespaces(top: Entries, elbas: bool) -> list[NamespaceProfile]:
    if "namespaces" not in top:
        return [each for each in DEFAULT_NAMESPACES if elbas or not each.format.needs_lbafee]
    found: dict[int, NamespaceProfile] = {}
    nsid = 0
    for node in _items(top["namespaces"], MAX_NSID):
        entries = node.mapping(_NAMESPACE_KEYS, _HINTS)
        nsid = _optional(entries, "nsid", 1, MAX_NSID, default=nsid + 1)
        if nsid in found or nsid > MAX_NSID:
            raise node.error(f"NSID {nsid} is not free. Give this one another, up to {MAX_NSID}.")
        found[nsid] = _namespace(node, entries, nsid)
    return list(found.values())


def _namespace(node: Node, entries: Entries, nsid: int) -> NamespaceProfile:
    size = _optional(entries, "size", 1, MAX_BLOCKS, default=NamespaceProfile(nsid).size)
    values = _identify_fields(entries)
    values |= {key: entries[key].switch() for key in ("mam", "write_protected") if key in entries}
    if "pattern" in entries:
        values["pattern"] = _within(entries["pattern"], 0, 0 if "zones" in entries else size)
    if "command_set" in entries and _word(entries["command_set"], ("nvm", "key-value")) != "nvm":
        if extra := [key for key in entries if key not in ("nsid", "command_set", "reservation")]:
            raise entries[extra[0]].error("a key-value namespace has no blocks. Remove this key.")
        values["csi"] = Csi.KEY_VALUE
    if "zones" in entries:
        values["zones"] = _zones(entries["zones"], size)
    if "read_only" in entries:
        items = _items(entries["read_only"], MAX_LIST)
        values["read_only"] = [_extent(item, size) for item in items]
    if "reservation" in entries:
        types = {name: rtype for rtype, name in TYPE_NAMES.items()}
        values["reservation"] = types[_word(entries["reservation"], types)]
    return NamespaceProfile(nsid, size, _format(node, entries), **values)


def _lba_format(node: Node, entries: Entries) -> LbaFormatProfile:
    block = _optional(entries, "block", 512, 65536, default=512)
    if block & block - 1:
        raise entries["block"].error(
            f"{block} is not a power of two. Write the data's size, such as 512 or 4096, and give "
            "the rest as metadata."
        )
    metadata = _optional(entries, "metadata", 0, 4096)
    guard = entries["guard"].number() if "guard" in entries else 16
    if guard not in GUARDS:
        raise entries["guard"].error(f"there is no guard of {guard} bits. Use 16, 32 or 64.")
    least, greatest = GUARDS[guard].sts_limits
    sts = _optional(entries, "sts", least, greatest, default=least)
    format = LbaFormatProfile(block, metadata, guard, sts)
    if format.needs_elbas:
        _check_format(entries.get("metadata", node), BlockFormat(block, metadata, 1, guard, sts))
    if GUARDS[guard].wide and block < 4096:
        raise entries["guard"].error(
            f"the {guard}b guard is only for blocks of 4 KiB or more. Write 'block: 4096'."
        )
    return format


def _format(node: Node, entries: Entries) -> BlockFormat:
    pi_type = _optional(entries, "pi_type", 0, 3)
    for key in ("guard", "sts", "lbstm", "pi_position"):
        if key in entries and not pi_type:
            raise entries[key].error("this needs protection. Add 'pi_type: 1', 2 or 3.")
    block, metadata, guard, sts = _lba_format(node, entries)
    extended = "extended" in entries and entries["extended"].switch()
    if extended and not metadata:
        raise entries["extended"].error("there is no metadata. Add 'metadata: 8' or the like.")
    first = "pi_position" in entries and entries["pi_position"].choice(("first", "last")) == "first"
    format = BlockFormat(block, metadata, pi_type, guard, sts, first, extended)
    _check_format(entries.get("metadata", node), format)
    if "lbstm" in entries:
        return format._replace(lbstm=entries["lbstm"].number(sts))
    return format


def _check_format(node: Node, format: BlockFormat) -> None:
    if fault := format.fault():
        raise node.error(f"{fault}. Write 'metadata: {format.pi_size}'.")


def _identify_fields(entries: Entries) -> dict[str, Any]:
    """Return the Identify fields that are given for one namespace, or for all."""
    return {
        "fields": _fields(entries),
        "raw_fields": _raw_fields(entries.get("id_ns"), IdentifyNamespace),
        "nvm_fields": _raw_fields(entries.get("nvm_id_ns"), NvmNamespace),
    }


def _raw_fields(node: Node | None, layout: type[Wire]) -> dict[str, int]:
    """Read a mapping of a structure's numeric fields to their raw values."""
    if node is None:
        return {}
    widths = {
        name: field.width
        for name, field in layout.FIELDS.items()
        if type(field) is Field and not field.alias and name not in _DERIVED
    }
    hints = dict.fromkeys(layout.FIELDS, "Other keys decide this field. Remove it.")
    return {key: value.number(widths[key]) for key, value in node.mapping(widths, hints).items()}


def _nqn(node: Node) -> str:
    nqn = node.text().strip()
    if not (nqn.startswith("nqn.") and nqn.isprintable() and len(nqn.encode()) <= _NQN_BYTES):
        raise node.error(
            f"an NQN has up to {_NQN_BYTES} bytes, as in nqn.2026-01.org.example:lab. Change it."
        )
    return nqn


def _fields(entries: Entries) -> dict[str, int]:
    widths = IdentifyNamespace.FIELDS
    fields = {key: entries[key].number(widths[key].width) for key in _FIELDS if key in entries}
    if fields.get("dlfeat", 0) & 7 > 2:
        raise entries["dlfeat"].error("bits 2:0 are reserved above 2. Use 1 for 00h, 2 for FFh.")
    return fields


def _zones(node: Node, blocks: int) -> Zones:
    entries = node.mapping(Zones._fields)
    size = _optional(entries, "size", 1, blocks, default=Zones().size)
    if blocks % size:
        raise node.error(
            f"{blocks} blocks are not a whole number of zones of {size}. Change either size."
        )
    zones = Zones(
        size,
        _optional(entries, "capacity", 1, size),
        _optional(entries, "max_open", 1, 0xFFFF_FFFF),
        _optional(entries, "max_active", 1, 0xFFFF_FFFF),
        "read_across" in entries and entries["read_across"].switch(),
    )
    if zones.max_open > zones.max_active > 0:
        raise entries["max_open"].error("an open zone is active too. Use no more than max_active.")
    return zones


def _extent(node: Node, blocks: int) -> tuple[int, int]:
    entries = _complete(node, ("slba", "count"))
    slba = _within(entries["slba"], 0, blocks - 1)
    return slba, _within(entries["count"], 1, blocks - slba)


def _fault(node: Node) -> Fault:
    entries = dict(node.mapping(Fault._fields))
    if "kind" not in entries:
        raise node.error(f"the kind is missing. Add one of: {', '.join(KINDS)}.")
    kind = _word(entries.pop("kind"), KINDS)
    given = {key: _fault_value(key, value) for key, value in entries.items()}
    try:
        return Fault.from_given(kind, given)
    except InputError as error:
        raise node.error(str(error)) from None


def _fault_value(key: str, node: Node) -> object:
    if key == "command":
        return _word(node, COMMANDS)
    if key == "times":
        return node.parse(parse_times)
    if isinstance(Fault._field_defaults[key], bool):
        return node.switch()
    return node.number(8 if key == "range" else 63)


def _text(node: Node, key: str) -> str:
    text = node.text().strip()
    limit = IdentifyController.FIELDS[_TEXTS[key]].width // 8
    if not (text.isascii() and text.isprintable() and 0 < len(text) <= limit):
        raise node.error(f"Identify holds 1 to {limit} printable ASCII characters here. Change it.")
    return text


def _word(node: Node, words: Mapping[str, object] | tuple[str, ...]) -> str:
    """Read one of these words, written with hyphens, underscores or spaces."""
    spelled = node.text().strip().replace("_", "-").replace(" ", "-")
    return Node(node.file, node.line, node.key, spelled).choice(words)


def _within(node: Node, low: int, high: int) -> int:
    value = node.number()
    if not low <= value <= high:
        advice = f"Use {low} to {high}."
        if high <= low:
            advice = f"Only {low} is possible here."
        raise node.error(f"{value} is out of range. {advice}")
    return value


def _optional(entries: Entries, key: str, low: int, high: int, default: int = 0) -> int:
    return _within(entries[key], low, high) if key in entries else default


def _items(node: Node, limit: int) -> list[Node]:
    items = node.items()
    if len(items) > limit:
        raise node.error(f"there are {len(items)} items, and {limit} is the most. Remove some.")
    return items


def _complete(node: Node, keys: tuple[str, ...]) -> Entries:
    entries = node.mapping(keys)
    if missing := [key for key in keys if key not in entries]:
        raise node.error(f"{missing[0]} is missing. Write {{{': N, '.join(keys)}: N}}.")
    return entries
