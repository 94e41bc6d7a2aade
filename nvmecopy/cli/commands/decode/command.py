"""The `decode` command: its arguments, and which records are wanted."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import click

from nvmecopy.capture import reader
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.layouts import KINDS
from nvmecopy.capture.record import Record
from nvmecopy.cli.commands.decode.emit import emit_yaml
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import Heading, Parsed, number
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.record_stream import Warnings, record_printer
from nvmecopy.errors import InputError
from nvmecopy.protocol.opcodes import FABRICS, Admin, Io
from nvmecopy.protocol.protection.guard import GUARDS, GUARDS_BY_PIF
from nvmecopy.text.numbers import parse_number
from nvmecopy.text.wording import quote, suggest

_OPCODE_NAMES = {
    op.name.lower().replace("_", "-"): (kind is Admin, op.value)
    for kind in (Io, Admin)
    for op in kind
} | {"fabrics": (True, FABRICS)}


def _opcodes(text: str) -> list[tuple[bool | None, int]]:
    """Return each opcode with whether it is an admin one. A number leaves that open."""
    found: list[tuple[bool | None, int]] = []
    for word in text.lower().replace("_", "-").split(","):
        if word in _OPCODE_NAMES:
            found.append(_OPCODE_NAMES[word])
        elif re.fullmatch("[a-z -]+", word):
            raise InputError(f"there is no command {quote(word)}. {suggest(word, _OPCODE_NAMES)}")
        else:
            found.append((None, parse_number(word, 8)))
    return found


def _guard(text: str) -> int:
    value = parse_number(text.lower().removesuffix("b") if text[:2] != "0x" else text, 8)
    if value not in (*GUARDS_BY_PIF, *GUARDS):
        raise InputError(f"{quote(text)} is no PI format. Use 0, 1 or 2, or the guard: 16, 32, 64.")
    return value if value in GUARDS else GUARDS_BY_PIF[value].bits


def _identify_option(name: str, what: str) -> Callable[[Any], Any]:
    return Heading.HINTS.option(
        name, multiple=True, metavar="[NSID:]FILE", help=f"{what}; repeatable."
    )


def _choice(*words: str) -> click.Choice:  # type: ignore[type-arg,unused-ignore]
    return click.Choice(words, case_sensitive=False)


@command(
    "decode",
    example=[
        "nvmecopy decode 0x4183",
        "dmesg -w | nvmecopy decode",
        "nvmecopy decode nvme-tcp.pcap --opcode copy --errors -v",
        "nvmecopy decode ranges descriptors.bin --format 1 --pif 2 --sts 18",
        "nvmecopy decode trace.log --emit yaml > ranges.yaml",
    ],
    failure_keys={"records": []},
)
@click.argument("words", nargs=-1, metavar="[KIND] [FILE...|-|HEX...]")
@Heading.HINTS.option(
    "--admin/--io", default=None, help="Which opcodes, if the capture does not say."
)
@Heading.RECORDS.option(
    "--opcode",
    type=Parsed("list", _opcodes),
    multiple=True,
    help="Only these commands, by name or number: copy,0x2.",
)
@Heading.RECORDS.switch("--errors", help="Only records that failed or have findings.")
@Heading.RECORDS.option(
    "--only", type=number(32), metavar="N", help="Only the Nth of those, from 1."
)
@Heading.RECORDS.option(
    "--at",
    type=number(64),
    metavar="NUMBER",
    multiple=True,
    help="Only the records with this line or packet number in the listing; repeatable.",
)
@click.option("-v", "--verbose", is_flag=True, help="Show every field of every record.")
@click.option("--emit", type=_choice("yaml"), help="Write each Copy as a range file instead.")
@Heading.HINTS.option(
    "--format", type=number(2), help="The format of descriptors without a command."
)
@Heading.HINTS.option(
    "--word-order",
    type=_choice("little", "big"),
    help="A dump's groups are little-endian numbers, or bytes as written (big).",
)
@Heading.HINTS.option(
    "--tag-order", type=_choice("big", "little"), help="Of descriptors' 80-bit tags."
)
@Heading.HINTS.option(
    "--pif", type=Parsed("num", _guard), help="PI format: 0, 1, 2 (16b, 32b, 64b guard)."
)
@Heading.HINTS.option("--sts", type=number(7), help="Storage tag size in bits.")
@Heading.HINTS.option("--pi-type", type=_choice("1", "2", "3"), help="Protection type.")
@Heading.HINTS.option(
    "--id-ctrl", type=click.Path(), metavar="FILE", help="Identify Controller data."
)
@_identify_option("--id-ns", "Identify Namespace data")
@_identify_option("--nvm-id-ns", "NVM Identify Namespace data")
def decode(
    out: Output,
    words: tuple[str, ...],
    opcode: tuple[list[tuple[bool | None, int]], ...],
    errors: bool,
    only: int | None,
    at: tuple[int, ...],
    verbose: bool,
    emit: str | None,
    **flags: Any,
) -> None:
    """Explain captured commands, completions and data.

    Reads hexadecimal, dumps, binary files, statuses, NVMe/TCP packet captures, the log of
    'copy --trace', and the output of nvme-cli, ftrace, dmesg, SPDK, QEMU, fio, nvmecontrol and
    smartctl. Without FILE or HEX it reads standard input, and follows a pipe as it is written. No
    device is needed.

    KIND says what plain bytes are, where their size cannot: sqe, cqe, ranges, status, id-ctrl,
    id-ns, nvm-id-ns, zns-id-ns, host-behavior, error-log or pi.
    """
    kind = words[0].lower() if words and words[0].lower() in KINDS else None
    settings = _settings(kind, **flags)
    warnings = Warnings(out)
    sources = _sources(out, words[bool(kind) :], kind)
    opcodes = {one for listed in opcode for one in listed}
    printer = record_printer(out, warnings, verbose=verbose)
    # A range file is written whole or not at all, so for that the input is never taken as live.
    catch_up = None if emit else printer.catch_up
    records = reader.decode_all(sources, settings, warn=warnings, catch_up=catch_up)
    if at:
        records = (record for record in records if record.number in at)
    records = _select(records, opcodes, errors, only, copies=bool(emit))
    if emit:
        emit_yaml(out, records, warnings)
    else:
        printer.show(records)


def _settings(
    kind: str | None,
    pif: int | None,
    pi_type: str | None,
    id_ctrl: str | None,
    id_ns: tuple[str, ...],
    nvm_id_ns: tuple[str, ...],
    **plain: Any,
) -> DecodeHints:
    controller: Any = id_ctrl and reader.read_structure(Path(id_ctrl), "id-ctrl")
    return DecodeHints(
        kind,
        guard=pif,
        pi_type=int(pi_type) if pi_type else None,
        controller=controller or None,
        namespaces=_by_namespace(id_ns, "id-ns"),
        nvm_namespaces=_by_namespace(nvm_id_ns, "nvm-id-ns"),
        **plain,
    )


def _by_namespace(values: tuple[str, ...], kind: str) -> dict[int | None, Any]:
    found: dict[int | None, Any] = {}
    for value in values:
        named = re.fullmatch(r"(\d\w*)[:=](.+)", value)
        if os.path.exists(value):  # a file's own name may look like NSID:FILE
            named = None
        nsid = parse_number(named[1], 32) if named else None
        if nsid in found:
            raise InputError(f"--{kind} is given twice for one namespace. Write each as NSID:FILE.")
        found[nsid] = reader.read_structure(Path(named[2] if named else value), kind)
    return found


def _sources(out: Output, words: tuple[str, ...], kind: str | None) -> list[reader.Input]:
    """Return the inputs. The words between files are text, as if pasted on one line."""
    sources: list[reader.Input] = []
    for word in words or ("-",):
        if word == "-":
            sources.append(_standard_input(out))
        elif os.path.exists(word) or _is_path(word):
            sources.append(Path(word))
        elif sources and isinstance(sources[-1], str):
            apart = kind == "status" and _is_status(sources[-1].rpartition("\n")[2])
            sources[-1] += ("\n" if apart and word[:1].isdigit() else " ") + word
        else:
            sources.append(word)
    text = sources[0]
    is_word = isinstance(text, str) and not kind and not _is_status(text)
    if is_word and re.fullmatch(r"[a-z-]*[g-z][a-z-]*", words[0]):
        near = suggest(words[0], KINDS)
        if len(words) == 1 or near.startswith("Did"):
            raise InputError(f"{quote(words[0])} is not a file, a kind or hexadecimal. {near}")
    return sources


def _is_path(word: str) -> bool:
    """Whether a word that names no file was meant to."""
    named = re.fullmatch(r"[^\s=]*(?:\w\.[A-Za-z]\w{0,7}|/[^\s=]*)", word[:4096])
    return bool(named) and word != "/" and not _is_status(word)


def _is_status(text: str) -> bool:
    from nvmecopy.capture.forms.status import read_status  # noqa: PLC0415 (slow to load)

    return read_status(text.lower()) is not None


def _standard_input(out: Output) -> reader.Input:
    if sys.stdin is None:
        raise InputError("Standard input is closed. Name a file, or give hexadecimal.")
    if sys.stdin.isatty():
        out.note("Paste a capture, then press Ctrl-D.")
        return sys.stdin.buffer.read()  # all of it, so that no output falls into the paste
    return sys.stdin.buffer


def _select(
    records: Iterator[Record],
    opcodes: set[tuple[bool | None, int]],
    errors: bool,
    only: int | None,
    *,
    copies: bool,
) -> Iterator[Record]:
    def named(record: Record) -> bool:
        opcode = record.exchange.opcode
        return (None, opcode) in opcodes or (record.admin, opcode) in opcodes

    if only == 0:
        raise InputError("--only counts from 1.")
    if opcodes:
        records = filter(named, records)
    if copies:
        records = (r for r in records if r.exchange.opcode == Io.COPY and not r.admin)
    if errors:
        records = (record for record in records if record.failed or record.findings)
    return islice(records, only - 1, only) if only else records
