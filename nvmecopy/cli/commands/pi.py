"""The `pi` group: protection information in files."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.field_options import mask_option, tag_options, tags_from
from nvmecopy.cli.framework.group import Group
from nvmecopy.cli.framework.params import FILE, SIZE, Heading, Parsed, number, options, switch
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.pi import mismatch_json, summarize_pi
from nvmecopy.errors import InputError
from nvmecopy.host.blocks import pi_files
from nvmecopy.host.blocks.payload import Payload, measure_payload
from nvmecopy.host.blocks.user_files import STANDARD, open_sinks, open_source
from nvmecopy.protocol.protection.block_format import BlockFormat, interleave
from nvmecopy.protocol.protection.guard import GUARDS
from nvmecopy.text.wording import plural, quote

_MAX_LISTED = 10_000  # mismatches in one JSON document
_LARGEST_BLOCK = 16 << 20
_SPOOL_IN_MEMORY = 1 << 20
_NO_LIMIT = 1 << 64
_GUARD_SIZES = " or ".join(", ".join(map(str, GUARDS)).rsplit(", ", 1))

pi = Group(
    "pi",
    help="Generate and check protection information in files.",
    sections={"Commands": {"generate": "pi:generate", "check": "pi:check", "crc": "pi:crc"}},
    examples=[
        "nvmecopy pi generate data.bin -M meta.bin --guard 64 -s 258",
        "nvmecopy pi check data.bin -M meta.bin --guard 64 -s 258",
    ],
)


def _parse_guard(text: str) -> int:
    digits = text.strip().lower().removesuffix("b")
    if digits not in map(str, GUARDS):
        raise InputError(f"{quote(text)} is not a guard size. Use {_GUARD_SIZES}.")
    return int(digits)


_GUARD = Parsed(f"[{'|'.join(map(str, GUARDS))}]", _parse_guard)

_format_options = options(
    Heading.FORMAT.option(
        "--guard", type=_GUARD, default=16, help="The guard's bits. Default: 16."
    ),
    Heading.FORMAT.option(
        "--type", "pi_type", type=number(8), default=1, help="1, 2 or 3. Default: 1."
    ),
    Heading.FORMAT.option(
        "--sts", type=number(8), default=0, help="The storage tag's bits. Default: 0."
    ),
    Heading.FORMAT.option(
        "-b", "--block-size", type=SIZE, help="Default: 512 with the 16b guard, else 4096."
    ),
    Heading.FORMAT.option(
        "--ms", type=number(16), help="Bytes of metadata a block. Default: just the PI."
    ),
    Heading.FORMAT.switch("--pi-first", help="The PI is first in the metadata, not last."),
    Heading.FILES.switch("--interleaved", help="In DATA, each block is followed by its metadata."),
    Heading.PI.option(
        "-s", "--start-block", type=number(), metavar="LBA", help="The first block's LBA."
    ),
    tag_options("-g"),
)


def _block_size(size: int) -> int:
    if not 1 <= size <= _LARGEST_BLOCK:
        raise InputError(f"-b is {size}. Give a block size from 1 to {_LARGEST_BLOCK} bytes.")
    return size


def _format(flags: dict[str, Any]) -> BlockFormat:
    guard = flags["guard"]
    size = flags["block_size"]
    if not flags["pi_type"]:
        raise InputError("Type 0 means no protection information. Use --type 1, 2 or 3.")
    if size is not None:
        block_size = _block_size(size)
    elif GUARDS[guard].wide:
        block_size = 4096  # the least that a wide guard allows
    else:
        block_size = 512
    format = BlockFormat(
        block_size,
        pi_type=flags["pi_type"],
        guard=guard,
        sts=flags["sts"],
        pi_first=flags["pi_first"],
    )
    format = format._replace(metadata_size=format.pi_size if flags["ms"] is None else flags["ms"])
    if flags.get("storage_tag_mask") is not None:
        format = format._replace(lbstm=flags["storage_tag_mask"])
    if fault := format.fault():
        raise InputError(f"No namespace has this format: {fault}. See --sts, --ms and --type.")
    return format


@contextmanager
def _blocks(
    format: BlockFormat, data: str, metadata: str | None, interleaved: bool
) -> Iterator[tuple[Payload, int]]:
    if interleaved and metadata is not None:
        raise InputError(f"With --interleaved the metadata is in {data}. Leave {metadata} out.")
    if data == metadata == STANDARD:
        raise InputError("Data and metadata cannot both come from standard input. Name a file.")
    with ExitStack() as stack:
        source = stack.enter_context(open_source(data))
        second = None
        if metadata is not None:
            second = stack.enter_context(open_source(metadata))
        source.require_end()
        yield measure_payload(
            format, source, second, layouts=[interleaved], count=None, room=_NO_LIMIT
        )


@command(
    "generate",
    example=[
        "nvmecopy pi generate data.bin -M meta.bin -s 16 -a 0x1234",
        "nvmecopy pi generate data.bin --out extended.bin --guard 64 --sts 18 -g 5",
    ],
)
@click.argument("data", type=FILE)
@Heading.FILES.option("-M", "--metadata", type=FILE, metavar="FILE", help="Save the metadata here.")
@Heading.FILES.option(
    "--out", "blocks", type=FILE, metavar="FILE", help="Save interleaved data and metadata here."
)
@Heading.FILES.option(
    "--base-metadata", type=FILE, metavar="FILE", help="Metadata to keep around the new PI."
)
@_format_options
@switch("--force", help="Replace an output file that exists.")
def generate(
    out: Output,
    data: str,
    metadata: str | None,
    blocks: str | None,
    base_metadata: str | None,
    **flags: Any,
) -> None:
    """Compute the PI of a file's blocks.

    Reference tags of Types 1 and 2 count up from -r, or else from the LBA.
    """
    format = _format(flags)
    outputs = [path for path in (metadata, blocks) if path is not None]
    if not outputs:
        raise InputError("Name an output: -M for the metadata, or --out for interleaved blocks.")
    if out.json and STANDARD in outputs:
        raise InputError("Standard output is taken by -o json. Name a file, not -.")
    with (
        _blocks(format, data, base_metadata, flags["interleaved"]) as (payload, count),
        open_sinks([metadata, blocks], [data, base_metadata]) as (apart, together),
    ):
        for path in outputs:
            # One changed word turns 'pi check' into this command, and its evidence into output.
            if os.path.isfile(path) and os.path.getsize(path) and not flags["force"]:
                raise InputError(f"{path} exists. Name another file, or add --force to replace it.")
        tags = tags_from(flags)
        slba = flags["start_block"] or 0
        for made in pi_files.generate(payload, count, tags, slba):
            if apart:
                apart(made.metadata)
            if together:
                together(interleave(format, made))
    out.document({"ok": True, "blocks_total": count, "failure": None})
    say = out.note if STANDARD in outputs else out.line
    say(f"Generated PI for {plural(count, 'block')} of {format}.")


@command(
    "check",
    example=[
        "nvmecopy pi check data.bin -M meta.bin -s 16 -a 0x1234",
        "nvmecopy pi check extended.bin --interleaved --guard 64",
    ],
)
@click.argument("data", type=FILE)
@Heading.FILES.option("-M", "--metadata", type=FILE, metavar="FILE", help="The blocks' metadata.")
@_format_options
@mask_option()
@Heading.PI.option(
    "--storage-tag-mask", type=number(), help="The bits of -g to check. Default: all."
)
def check(out: Output, data: str, metadata: str | None, **flags: Any) -> int:
    """Check the PI of a file's blocks, and name each bad field.

    It checks the guard, Type 1 reference tags, and every tag that is given; -s gives those of
    Type 2. A mismatch exits with 1.
    """
    format = _format(flags)
    slba = flags["start_block"]
    if metadata is None and not flags["interleaved"]:
        raise InputError("Say where the metadata is: in a file with -M, or --interleaved.")
    listed: list[dict[str, Any]] = []
    with _blocks(format, data, metadata, flags["interleaved"]) as (payload, count):
        checking = pi_files.FileCheck(payload, count, tags_from(flags), slba)
        for mismatch in checking.mismatches():
            lba = None if slba is None else slba + mismatch.block
            place = f"Block {mismatch.block}" + ("" if lba is None else f" (LBA {lba})")
            out.verbatim(f"{place}: {mismatch.describe(format)}")
            if len(listed) < _MAX_LISTED:
                listed.append({"block": mismatch.block, "lba": lba, **mismatch_json(mismatch)})
    out.document(
        {
            "ok": not checking.bad,
            "blocks_total": count,
            "blocks_bad": checking.bad,
            "blocks_escaped": checking.escaped,
            "checked": checking.expect.fields,
            "mismatch_count": checking.mismatch_count,
            "mismatches": listed,
            "failure": None,
        }
    )
    summarize_pi(out, count, checking.bad, checking.escaped, checking.expect)
    if checking.learned is not None:
        out.note(f"Reference tags count from {checking.learned}, as found. -s gives the true LBA.")
    if count > 1 and checking.bad_guards == count:
        out.note(f"Every guard is wrong. Is the format really {format}?", "yellow")
    return 1 if checking.bad else 0


@command("crc", example=["nvmecopy pi crc data.bin", "nvmecopy pi crc data.bin --guard 64 -b 4096"])
@click.argument("data", type=FILE)
@Heading.FORMAT.option("--guard", type=_GUARD, help="Only this CRC. Default: all three.")
@Heading.FORMAT.option("-b", "--block-size", type=SIZE, help="One CRC for each block of this size.")
def crc(out: Output, data: str, guard: int | None, block_size: int | None) -> None:
    """Compute the guard CRCs of a file, or of each block."""
    widths = [guard] if guard else list(GUARDS)
    names = [f"crc{width}" for width in widths]
    with open_source(data) as source:
        if block_size is None:
            size, values = pi_files.file_crcs(source, widths)
            out.document({"ok": True, "bytes": size, **dict(zip(names, values, strict=True))})
            out.pairs(zip(names, _hex(widths, values), strict=True))
            return
        rows = pi_files.block_crcs(source, widths, _block_size(block_size))
        if out.json:
            _stream_crcs(out, names, rows, block_size)
            return
        for index, row in enumerate(rows):
            out.verbatim("  ".join([f"{index:5}", *_hex(widths, row)]))


def _stream_crcs(out: Output, names: list[str], rows: Iterator[list[int]], size: int) -> None:
    """Print the JSON document of each block's CRCs, in constant memory.

    The list waits in a temporary file, so that a bad input still ends in one whole document.
    """
    entry = "    {{" + ", ".join(f'"{name}": {{}}' for name in names) + "}}"
    count = 0
    with ExitStack() as stack:
        try:
            spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY, "w+"))
            for count, row in enumerate(rows, 1):
                spool.write((",\n" if count > 1 else "") + entry.format(*row))
            spool.seek(0)
        except OSError as error:
            raise InputError(
                f"The list of CRCs cannot be stored in a temporary file: {error.strerror}. "
                "Leave -o json out, or set TMPDIR."
            ) from None
        out.documented = True
        sys.stdout.write(f'{{\n  "ok": true,\n  "bytes": {count * size},\n  "blocks": [\n')
        shutil.copyfileobj(spool, sys.stdout)
        sys.stdout.write("\n  ]\n}\n")


def _hex(widths: list[int], values: list[int]) -> list[str]:
    return [f"0x{value:0{width // 4}x}" for width, value in zip(widths, values, strict=True)]
