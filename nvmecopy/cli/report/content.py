"""What a report says, in terms that suit every command and every format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from nvmecopy.host.provenance import Provenance

Grade = Literal["pass", "warn", "fail", "skip"]
# A grade, or one of two colours for measurements that are neither good nor bad.
Colour = Grade | Literal["first", "second"]


class BarCell(NamedTuple):
    """A table cell that is drawn as a bar. A column of them makes a plot."""

    segments: Sequence[tuple[float, Colour]]  # their lengths add up to at most 1


class Table(NamedTuple):
    """A table. As on the terminal, a header that starts with ">" aligns its column right."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str | int | BarCell]]


class Pairs(NamedTuple):
    """Labels and their values."""

    rows: Sequence[tuple[str, str]]


class Verbatim(NamedTuple):
    """Lines that are shown as they are, such as commands to paste or a dump."""

    text: str


class Card(NamedTuple):
    """Parts that belong together under a title, such as one failure. A reader can fold it."""

    title: str
    parts: Sequence[Part]
    grade: Grade | None = None
    folded: bool = False


Part = str | Table | Pairs | Verbatim | Card  # a string is a paragraph


class Section(NamedTuple):
    """A heading of the page, and what stands under it. One without parts is left out."""

    title: str
    parts: Sequence[Part]


class JunitCase(NamedTuple):
    """One test case of the JUnit file. An error is a run that could not reach its end."""

    classname: str
    name: str
    outcome: Literal["passed", "failure", "error", "skipped"] = "passed"
    message: str = ""  # why it did not pass, in a line
    text: str = ""  # the details, which a case that passed may have too
    type: str = ""  # the kind of failure
    seconds: float | None = None


@dataclass(frozen=True, kw_only=True)
class Report:
    """All that the three formats say about one run."""

    command: str  # as in "conform"
    provenance: Provenance
    grade: Grade  # the verdict's colour
    verdict: str  # a few words, as in "Failed"
    summary: Sequence[str]  # the sentences that go with the verdict
    document: Mapping[str, Any]  # the JSON document, less "provenance"
    cases: Sequence[JunitCase]
    sections: Sequence[Section]
    seconds: float

    @property
    def json(self) -> dict[str, Any]:
        """The whole JSON document, which is also what `-o json` prints."""
        return {**self.document, "provenance": self.provenance._asdict()}


def provenance_pairs(provenance: Provenance) -> list[tuple[str, str]]:
    """Return the provenance as labels and values, for every format that people read."""
    drive = f"{provenance.model}, serial {provenance.serial}, firmware {provenance.firmware}"
    return [
        ("Drive", drive),
        ("Device", f"{provenance.device} ({provenance.transport})"),
        ("Host", f"{provenance.kernel}, nvmecopy {provenance.version}"),
        ("Time", provenance.time),
        ("Command", provenance.command_line),
    ]
