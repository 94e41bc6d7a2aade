"""The `--report FILE` flag: checking the names before a run, and saving the files after it."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from nvmecopy.cli.framework.params import FILE, Heading
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.report import junit, page
from nvmecopy.cli.report.content import Report, provenance_pairs
from nvmecopy.cli.report.folding import fold_command
from nvmecopy.errors import InputError, file_error
from nvmecopy.files import check_output, read_start, replacing
from nvmecopy.host.device import Device
from nvmecopy.host.provenance import Provenance
from nvmecopy.text.encoding import decode_text
from nvmecopy.text.wording import quote

_LABEL_WIDTH = 9


def _render_json(report: Report) -> bytes:
    return f"{json.dumps(report.json, indent=2)}\n".encode()


_RENDERERS: dict[str, Callable[[Report], bytes]] = {
    ".json": _render_json,
    ".xml": junit.render,
    ".html": page.render,
}

report_option = Heading.RESULTS.option(
    "--report",
    "report_paths",
    type=FILE,
    multiple=True,
    metavar="FILE",
    help="Save the result as .json, as .xml for JUnit, or as a page in .html. Repeatable.",
)


def check_reports(paths: Sequence[str], device: Device, inputs: Sequence[str | None] = ()) -> None:
    """Refuse before the run any report that could not be saved after it, or would do harm.

    `inputs` are the command's other files, which a report must not replace.
    """
    for path in paths:
        if _extension(path) not in _RENDERERS:
            raise InputError(
                f"--report {quote(path, 200)}: the extension chooses the format. End the name with "
                ".json, .xml or .html."
            )
        check_replaceable("--report", path, device, inputs)


def check_replaceable(
    flag: str, path: str, device: Device, inputs: Iterable[str | None] = ()
) -> None:
    """Refuse a name for a text file unless it is free, or holds text that may be replaced."""
    check_output(path, device.transport.traits.backing_files, inputs)
    place = f"{flag} {quote(path, 200)}"
    if os.path.exists(path):
        if not os.path.isfile(path):
            raise InputError(f"{place}: it is not a regular file. Name another.")
        # The file behind a served or emulated drive is not known here, but it is never text.
        if "\0" in decode_text(read_start(path, 1 << 16)):
            raise InputError(f"{place}: it is not text, and may hold a disk. Name another.")
    folder = os.path.dirname(os.path.realpath(path))
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"{place}: its folder is missing or read-only. Name another.")


def save(out: Output, path: str, content: bytes, *, executable: bool = False) -> bool:
    """Replace a file whole, and return whether that worked. A failure is printed."""
    try:
        with replacing(path) as draft:
            Path(draft).write_bytes(content)
            if executable:
                mode = os.stat(draft).st_mode
                os.chmod(draft, mode | (mode & 0o444) >> 2)  # whoever may read it may run it
    except OSError as error:
        out.error(str(file_error(path, "write", error)))
        return False
    return True


def publish(out: Output, report: Report, paths: Sequence[str]) -> bool:
    """Save the files, print the report if -o names a format, and return whether all were saved.

    The files come first, so that they are there even if nobody reads standard output any more.
    """
    report = replace(report, document={**report.document, **out.added_keys})
    saved = [save(out, path, _RENDERERS[_extension(path)](report)) for path in paths]
    if out.format == "junit":
        out.binary(junit.render(report))
    out.document(report.json)
    return all(saved)


def show_provenance(out: Output, provenance: Provenance) -> None:
    """Print the lines with which a result on the terminal begins."""
    for label, value in provenance_pairs(provenance):
        text = value.replace("\n", "\\n")
        first, *rest = fold_command(text) if label == "Command" else [text]
        out.line(f"{label + ':':<{_LABEL_WIDTH}}{first}", "dim")
        for line in rest:
            out.line(line, "dim", indent=_LABEL_WIDTH)
    out.line()


def _extension(path: str) -> str:
    return os.path.splitext(path)[1].lower()
