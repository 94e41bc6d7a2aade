"""The records of a capture on the screen. They stream through, so any number fits in memory."""

from __future__ import annotations

import json
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator
from itertools import chain

from nvmecopy.capture import reader
from nvmecopy.capture.record import Record
from nvmecopy.cli.render.output import Output, failure_json
from nvmecopy.cli.render.record_summary import describe_findings, summarize
from nvmecopy.cli.render.records import show_record
from nvmecopy.errors import NvmeCopyError
from nvmecopy.text.encoding import printable
from nvmecopy.text.wording import plural

_FEW = 3  # records, which are shown in full
_MAX_WARNINGS = 20
_MAX_NOTES = 5
_BATCH = 128


class Warnings:
    """Prints the first warnings and counts the rest."""

    def __init__(self, out: Output) -> None:
        self._out = out
        self.first: list[str] = []

    def __call__(self, text: str) -> None:
        if len(self.first) > _MAX_WARNINGS:
            return
        if len(self.first) == _MAX_WARNINGS:
            text = "There are more warnings."
        self.first.append(text)
        self._out.warn(text)


def show_records(
    out: Output, records: Iterator[Record], warnings: Warnings, *, verbose: bool
) -> None:
    """Show a few records in full, and more of them one to a line."""
    if out.json:
        _stream_json(out, records, warnings)
        return
    first: list[Record] = []
    try:
        while not verbose and len(first) <= _FEW and (record := next(records, None)):
            first.append(record)
    except (NvmeCopyError, KeyboardInterrupt):
        _show_in_full(out, first)
        raise
    if len(first) > _FEW:
        _show_lines(out, chain(first, records))
    elif not _show_in_full(out, chain(first, records)):
        out.note("There is no record to show.")


def _show_in_full(out: Output, records: Iterable[Record]) -> int:
    count = 0
    for count, record in enumerate(records, 1):
        if count > 1:
            out.line()
        show_record(out, record)
    return count


def _show_lines(out: Output, records: Iterable[Record]) -> None:
    count = 0
    failed = 0
    faulty = 0
    assumptions: dict[str, None] = {}
    terminal = sys.stdout.isatty()
    batch = list[str]()
    try:
        for count, record in enumerate(records, 1):
            exchange = record.exchange
            failed += record.failed
            faulty += bool(record.findings)
            line = f"{exchange.packet or exchange.line or count:>6}  {summarize(record)}"
            if exchange.notes and len(assumptions) < _MAX_NOTES:
                assumptions |= dict.fromkeys(note.text for note in exchange.notes if note.assumed)
            if terminal:
                _show_wrapped(out, record, line)
            else:
                batch.append(line)
                for _, text in describe_findings(record.findings) if record.findings else ():
                    batch[-1] += f"  ! {text}"
            if len(batch) == _BATCH:
                _write_batch(batch)
    finally:
        _write_batch(batch)
    for note in assumptions:
        out.note(f"Note: {note}")
    totals = f"{plural(count, 'record')}: {failed} failed, {faulty} with findings."
    out.note(f"{totals} -v shows each in full.")


def _show_wrapped(out: Output, record: Record, line: str) -> None:
    """Show one line on a terminal, with the numbers in a column of their own."""
    wrapped = textwrap.fill(line, shutil.get_terminal_size().columns, subsequent_indent=" " * 10)
    out.line(wrapped, "red" if record.failed else "")
    for _, text in describe_findings(record.findings):
        out.line(f"- {text}", "yellow", indent=8)


def _write_batch(lines: list[str]) -> None:
    """Print many lines in one write, which matters where standard output is unbuffered."""
    safe = "".join(lines).isprintable()
    text = "\n".join([*(lines if safe else map(printable, lines)), ""])
    lines.clear()
    sys.stdout.write(text)


def _stream_json(out: Output, records: Iterable[Record], warnings: Warnings) -> None:
    """Print one record to a line. The document is closed whatever ends the input."""
    write = sys.stdout.write
    failure = None
    separator = "\n    "
    out.documented = True
    write('{\n  "records": [')
    try:
        for record in records:
            write(separator + json.dumps(record.to_json()))
            separator = ",\n    "
    except NvmeCopyError as error:
        failure = str(error)
        raise
    except KeyboardInterrupt:
        failure = "Interrupted."
        raise
    finally:
        ending: dict[str, object] = {"ok": failure is None, "warnings": warnings.first}
        ending["failure"] = failure and failure_json(failure)
        write("\n  ]," + json.dumps(ending, indent=2)[1:] + "\n")


def show_text(out: Output, text: str) -> None:
    """Show pasted text as `decode` would."""
    warnings = Warnings(out)
    show_records(out, reader.decode(text, warn=warnings), warnings, verbose=False)
