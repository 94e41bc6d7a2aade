"""`decode --emit yaml`: captured Copy commands as a range file."""

from __future__ import annotations

from collections.abc import Iterable

from nvmecopy.capture import replay_check
from nvmecopy.capture.record import Record
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.record_stream import Warnings
from nvmecopy.errors import InputError
from nvmecopy.plan.formats.from_command import job_from_command
from nvmecopy.plan.formats.writer import dump_jobs
from nvmecopy.protocol.commands.copy import Copy


def emit_yaml(out: Output, records: Iterable[Record], warnings: Warnings) -> None:
    """Print a document for each record, or none: the next command in a pipe would run a part."""
    documents = []
    for record in records:
        copy = record.command
        exchange = record.exchange
        assert isinstance(copy, Copy)
        name = "The Copy"
        if exchange.line:
            name += f" at line {exchange.line}"
        elif exchange.packet:
            name += f" in packet {exchange.packet}"
        if lacking := replay_check.missing(record, copy):
            raise InputError(
                f"{name} cannot be replayed, because the capture lacks {', '.join(lacking)}. "
                "Capture the whole command with its descriptors, or choose another with --at."
            )
        for loss in replay_check.losses(record, copy):
            warnings(f"{name}: {loss}.")
        formats = {nsid: format for nsid, format in record.formats.items() if nsid is not None}
        documents.append(dump_jobs([job_from_command(copy, record.ranges or (), formats)]))
    if not documents:
        raise InputError("There is no Copy command to write a range file for.")
    text = "---\n".join(documents)
    out.document({"ok": True, "yaml": text, "warnings": warnings.first, "failure": None})
    out.verbatim(text.rstrip("\n"))
