"""Showing protection information: a table with a row for each block, and a summary."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from nvmecopy.cli.render.output import Output
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.protection.pi import (
    FIELD_NAMES,
    Expectation,
    Mismatch,
    Pi,
    escapes,
    field_bits,
    field_hex,
    mismatches,
    unpack,
)
from nvmecopy.text.wording import plural

_TITLES = {"guard": "Guard", "app_tag": "App", "storage_tag": "Storage", "ref_tag": "Reference"}


class PiTable:
    """The layout of a table of PI. Its columns are fixed beforehand, so that it can stream."""

    def __init__(self, format: BlockFormat, label: str, last: int) -> None:
        """Lay out a table whose first column is headed `label`, and counts up to `last`."""
        self._format = format
        self._label = label
        self.label_width = max(len(str(last)), len(label))
        self.widths = {
            field: max(len(title), len(field_hex(format, field, 0)))
            for field, title in _TITLES.items()
            if field_bits(format, field)
        }

    def header(self, last_column: str = "") -> str:
        return self._line(self._label, [_TITLES[field] for field in self.widths], last_column)

    def row(self, number: int, pi: Pi, last_column: str = "") -> str:
        cells = [field_hex(self._format, field, getattr(pi, field)) for field in self.widths]
        return self._line(str(number), cells, last_column)

    def _line(self, first: str, cells: Iterable[str], last: str) -> str:
        middle = map(str.ljust, cells, self.widths.values())
        return "  ".join([first.rjust(self.label_width), *middle, last]).rstrip()


def mismatch_json(mismatch: Mismatch) -> dict[str, Any]:
    return {"field": mismatch.field, "expected": mismatch.expected, "found": mismatch.found}


def summarize_pi(out: Output, total: int, bad: int, escaped: int, expect: Expectation) -> None:
    """Say how many blocks passed, and what was checked."""
    checks = ", ".join(FIELD_NAMES[field] for field in expect.fields)
    counts = {"ok": total - bad - escaped, "bad": bad, "escaped": escaped}
    tally = ", ".join(f"{count} {word}" for word, count in counts.items() if count)
    if bad:
        style = "red"
    elif counts["ok"]:
        style = "green"
    else:
        style = "yellow"
    out.line(f"{plural(total, 'block')}: {tally}. Checked: {checks}.", style)
    if escaped:
        out.line("An escaped block's all-ones tags switch its checks off, as in unwritten blocks.")


class PiReport:
    """Checks blocks as they come, and shows the PI and the result of each."""

    def __init__(self, out: Output, format: BlockFormat, last_lba: int) -> None:
        self._out = out
        self._format = format
        self._table = PiTable(format, "LBA", last_lba)
        self._expect = Expectation()
        self._records: list[dict[str, Any]] = []
        self._total = 0
        self._escaped = 0
        self.bad = 0

    def add(self, slba: int, blocks: Blocks, expect: Expectation) -> None:
        format = self._format
        self._expect = expect
        if not self._total:
            self._out.verbatim(self._table.header("Result"))
        faults: dict[int, list[Mismatch]] = {}
        for mismatch in mismatches(format, blocks, expect):
            faults.setdefault(mismatch.block, []).append(mismatch)
        for index, pi in enumerate(unpack(format, blocks.metadata)):
            escaped = escapes(format, pi)
            if index in faults:
                result = "bad"
            elif escaped:
                result = "escaped"
            else:
                result = "ok"
            self._total += 1
            self._escaped += escaped
            self._show(slba + index, pi, result, faults.get(index, []))
        self.bad += len(faults)

    def to_json(self) -> dict[str, Any]:
        return {"checked": self._expect.fields, "blocks": self._records}

    def summarize(self) -> None:
        summarize_pi(self._out, self._total, self.bad, self._escaped, self._expect)

    def _show(self, lba: int, pi: Pi, result: str, faults: list[Mismatch]) -> None:
        if self._out.json:
            shown = self._table.widths
            fields = {f: value if f in shown else None for f, value in pi._asdict().items()}
            found = [mismatch_json(mismatch) for mismatch in faults]
            self._records.append({"lba": lba, **fields, "result": result, "mismatches": found})
            return
        self._out.verbatim(self._table.row(lba, pi, result.upper() if faults else result))
        for mismatch in faults:
            self._out.line(
                mismatch.describe(self._format), "red", indent=self._table.label_width + 2
            )
