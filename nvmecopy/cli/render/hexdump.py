"""Bytes and blocks as a hexadecimal dump."""

from __future__ import annotations

from nvmecopy.cli.render.output import Output
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, pieces

_ROW = 16
_ASCII = bytes(byte if 32 <= byte < 127 else ord(".") for byte in range(256))


def show_hex(out: Output, raw: bytes, start: int = 0) -> None:
    """Print bytes as `hexdump -C` does. A star stands for rows that repeat the one before."""
    lines = []
    before = None
    for index, row in enumerate(pieces(raw, _ROW)):
        if row != before:
            digits = f"{row[:8].hex(' ')}  {row[8:].hex(' ')}"
            text = row.translate(_ASCII).decode()
            lines.append(f"{start + index * _ROW:08x}  {digits:48}  |{text}|")
        elif lines[-1] != "*":
            lines.append("*")
        before = row
    out.verbatim("\n".join([*lines, f"{start + len(raw):08x}"]))


def show_blocks(out: Output, format: BlockFormat, slba: int, blocks: Blocks) -> None:
    size = format.metadata_size
    for index, data in enumerate(pieces(blocks.data, format.data_size)):
        out.line(f"LBA {slba + index}", "bold")
        show_hex(out, data)
        if blocks.metadata:
            out.line(f"LBA {slba + index}, metadata", "bold")
            show_hex(out, blocks.metadata[index * size : (index + 1) * size])
