"""The records of a capture on the screen. They stream through, so any number fits in memory."""

from __future__ import annotations

import json
import shutil
import sys
import textwrap
from collections.abc import Iterable

from nvmecopy.capture import reader
from nvmecopy.capture.record import Record
from nvmecopy.cli.render.output import Output, failure_json
from nvmecopy.cli.render.record_summary import describe_findings, summarize
from nvmecopy.cli.render.records import show_record
from nvmecopy.errors import NvmeCopyError
from nvmecopy.text.encoding import printable
from nvmecopy.text.wording import plural

_FEW = 3  # records, which are shown as tables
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


class TextPrinter:
    """Shows a few records as tables, and more of them one to a line. `verbose` shows all in full.

    The first records are kept back until it is clear which they are. Live input cannot wait for
    that, so there `catch_up` shows them as tables, and the listing starts if more follow.
    """

    def __init__(self, out: Output, *, verbose: bool) -> None:
        self._out = out
        self._verbose = verbose
        self._terminal = sys.stdout.isatty()
        self._kept: list[Record] = []
        self._batch: list[str] = []  # lines of the listing that are not written yet
        self._assumptions: dict[str, None] = {}  # of the listed records, in their order
        self._tables = 0
        self._count = 0
        self._failed = 0
        self._faulty = 0

    def show(self, records: Iterable[Record]) -> None:
        try:
            for record in records:
                self._add(record)
        finally:
            self._write_kept()
        self._sum_up()

    def catch_up(self) -> None:
        """Bring all the records so far to the reader, even at the other end of a pipe."""
        self._write_kept()
        sys.stdout.flush()

    def _add(self, record: Record) -> None:
        self._count += 1
        self._failed += record.failed
        self._faulty += bool(record.findings)
        if self._verbose:
            self._show_table(record)
        elif self._count <= _FEW:
            self._kept.append(record)
        else:
            if self._count == _FEW + 1:
                self._start_listing()
            self._list(record)

    def _show_table(self, record: Record) -> None:
        if self._tables:
            self._out.line()
        self._tables += 1
        show_record(self._out, record, brief=not self._verbose)

    def _start_listing(self) -> None:
        if self._tables:
            self._out.line()
        while self._kept:
            self._list(self._kept.pop(0))

    def _list(self, record: Record) -> None:
        line = f"{record.number:>6}  {summarize(record)}"
        notes = record.exchange.notes
        if notes and len(self._assumptions) < _MAX_NOTES:
            self._assumptions |= dict.fromkeys(note.text for note in notes if note.assumed)
        if self._terminal:
            self._show_wrapped(record, line)
            return
        if record.findings:
            line += "".join(f"  ! {text}" for _, text in describe_findings(record.findings))
        self._batch.append(line)
        if len(self._batch) == _BATCH:
            self._write_batch()

    def _show_wrapped(self, record: Record, line: str) -> None:
        """Show one line on a terminal, with the numbers in a column of their own."""
        width = shutil.get_terminal_size().columns
        wrapped = textwrap.fill(line, width, subsequent_indent=" " * 10)
        self._out.line(wrapped, "red" if record.failed else "")
        for _, text in describe_findings(record.findings):
            self._out.line(f"- {text}", "yellow", indent=8)

    def _write_kept(self) -> None:
        while self._kept:
            self._show_table(self._kept.pop(0))
        self._write_batch()

    def _write_batch(self) -> None:
        """Print many lines in one write, which matters where standard output is unbuffered."""
        lines = self._batch
        self._batch = []
        if not "".join(lines).isprintable():
            lines = [printable(line) for line in lines]
        sys.stdout.write("\n".join([*lines, ""]))

    def _sum_up(self) -> None:
        if not self._count:
            self._out.note("There is no record to show.")
        elif self._count > self._tables:
            for note in self._assumptions:
                self._out.note(f"Note: {note}")
            self._out.note(
                f"{plural(self._count, 'record')}: {self._failed} failed, {self._faulty} with "
                "findings. --at NUMBER shows one, and -v all in full."
            )
        elif not self._verbose:
            self._out.note("decode -v shows every field.")


class JsonPrinter:
    """Prints one record to a line. The document is closed whatever ends the input."""

    def __init__(self, out: Output, warnings: Warnings) -> None:
        self._out = out
        self._warnings = warnings
        self._separator = "\n    "  # which goes before the next record

    def show(self, records: Iterable[Record]) -> None:
        failure = None
        self._out.documented = True
        sys.stdout.write('{\n  "records": [')
        try:
            for record in records:
                sys.stdout.write(self._separator + json.dumps(record.to_json()))
                self._separator = ",\n    "
        except NvmeCopyError as error:
            failure = str(error)
            raise
        except KeyboardInterrupt:
            failure = "Interrupted."
            raise
        finally:
            ending: dict[str, object] = {"ok": failure is None, "warnings": self._warnings.first}
            ending["failure"] = failure and failure_json(failure)
            sys.stdout.write("\n  ]," + json.dumps(ending, indent=2)[1:] + "\n")

    def catch_up(self) -> None:
        """End the last record's line, for a program that reads by lines.

        Whether a comma follows is not known yet, so it gets a line of its own if one does.
        """
        if self._separator.startswith(","):
            sys.stdout.write("\n")
            self._separator = "    ,\n    "
        sys.stdout.flush()


def record_printer(out: Output, warnings: Warnings, *, verbose: bool) -> TextPrinter | JsonPrinter:
    return JsonPrinter(out, warnings) if out.json else TextPrinter(out, verbose=verbose)


def show_text(out: Output, text: str) -> None:
    """Show pasted text as `decode` would."""
    warnings = Warnings(out)
    record_printer(out, warnings, verbose=False).show(reader.decode(text, warn=warnings))
