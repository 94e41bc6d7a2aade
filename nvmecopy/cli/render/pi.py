"""Blocks for people to read: hex dumps, and protection information."""

from __future__ import annotations

from typing import Any

from nvmecopy.cli.render.output import Output
from nvmecopy.host.blocks.pi_files import checked_fields
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.protection.pi import Expectation, Mismatch, Pi, escapes, mismatches, unpack
from nvmecopy.text.wording import plural

FIELD_NAMES = {
    "guard": "guard",
    "app_tag": "application tag",
    "storage_tag": "storage tag",
    "ref_tag": "reference tag",
}

_TITLES = {"guard": "Guard", "app_tag": "App", "storage_tag": "Storage", "ref_tag": "Reference"}


def describe_mismatch(format: BlockFormat, mismatch: Mismatch) -> str:
    found, expected = (_hex(format, mismatch.field, n) for n in (mismatch.found, mismatch.expected))
    return f"{FIELD_NAMES[mismatch.field]} is {found}, expected {expected}"


def mismatch_json(mismatch: Mismatch) -> dict[str, Any]:
    return {"field": mismatch.field, "expected": mismatch.expected, "found": mismatch.found}


def describe_checks(expect: Expectation) -> str:
    return ", ".join(FIELD_NAMES[field] for field in checked_fields(expect))


def summarize_pi(out: Output, total: int, bad: int, escaped: int, expect: Expectation) -> None:
    counts = {"ok": total - bad - escaped, "bad": bad, "escaped": escaped}
    tally = ", ".join(f"{count} {word}" for word, count in counts.items() if count)
    style = "red" if bad else "green" if counts["ok"] else "yellow"
    out.line(f"{plural(total, 'block')}: {tally}. Checked: {describe_checks(expect)}.", style)
    if escaped:
        out.line("An escaped block's all-ones tags switch its checks off, as in unwritten blocks.")


class PiReport:
    """A row a block. The columns are fixed, so that it can stream."""

    def __init__(self, out: Output, format: BlockFormat, last_lba: int) -> None:
        self._out, self._format = out, format
        self._titles = {field: title for field, title in _TITLES.items() if _width(format, field)}
        self._widths = {f: max(len(t), len(_hex(format, f, 0))) for f, t in self._titles.items()}
        self._lba_width = max(len(str(last_lba)), len("LBA"))
        self._expect = Expectation()
        self._records: list[dict[str, Any]] = []
        self._total = self._escaped = self.bad = 0

    def add(self, slba: int, blocks: Blocks, expect: Expectation) -> None:
        format, self._expect = self._format, expect
        if not self._total:
            self._out.verbatim(self._row("LBA", self._titles, "Result"))
        faults: dict[int, list[Mismatch]] = {}
        for mismatch in mismatches(format, blocks, expect):
            faults.setdefault(mismatch.block, []).append(mismatch)
        for index, pi in enumerate(unpack(format, blocks.metadata)):
            escaped = escapes(format, pi)
            result = "bad" if index in faults else "escaped" if escaped else "ok"
            self._total += 1
            self._escaped += escaped
            self._show(slba + index, pi, result, faults.get(index, []))
        self.bad += len(faults)

    def to_json(self) -> dict[str, Any]:
        return {"checked": checked_fields(self._expect), "blocks": self._records}

    def summarize(self) -> None:
        summarize_pi(self._out, self._total, self.bad, self._escaped, self._expect)

    def _show(self, lba: int, pi: Pi, result: str, faults: list[Mismatch]) -> None:
        if self._out.json:
            fields = {f: value if f in self._titles else None for f, value in pi._asdict().items()}
            found = [mismatch_json(mismatch) for mismatch in faults]
            self._records.append({"lba": lba, **fields, "result": result, "mismatches": found})
            return
        cells = {field: _hex(self._format, field, getattr(pi, field)) for field in self._titles}
        self._out.verbatim(self._row(str(lba), cells, result.upper() if faults else result))
        for mismatch in faults:
            text = describe_mismatch(self._format, mismatch)
            self._out.line(text, "red", indent=self._lba_width + 2)

    def _row(self, lba: str, cells: dict[str, str], result: str) -> str:
        middle = (cells[field].ljust(width) for field, width in self._widths.items())
        return "  ".join([lba.rjust(self._lba_width), *middle, result])


def _width(format: BlockFormat, field: str) -> int:
    width: int = getattr(Pi(format.guard, 16, format.sts, format.ref_bits), field)
    return width


def _hex(format: BlockFormat, field: str, value: int) -> str:
    return f"0x{value:0{(_width(format, field) + 3) // 4}x}"
