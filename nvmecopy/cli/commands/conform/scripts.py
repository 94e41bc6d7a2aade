"""`--scripts DIR`: a file of bash for each failure."""

from __future__ import annotations

import os
import re
import shlex
import textwrap
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.resources import files as package_files

from nvmecopy.cli.commands.conform.findings import Findings, details, first_of, grouped, labelled
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.report import files
from nvmecopy.cli.report.content import provenance_pairs
from nvmecopy.conform.probe import BashScript
from nvmecopy.conform.run import CaseResult
from nvmecopy.errors import InputError, file_error
from nvmecopy.host.device import Device
from nvmecopy.host.provenance import Provenance
from nvmecopy.text.encoding import printable
from nvmecopy.text.wording import plural, quote

_COMMENT = textwrap.TextWrapper(
    100, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False
)


def file_name(result: CaseResult) -> str:
    return re.sub(r"[^A-Za-z0-9-]", "_", result.name) + ".sh"


def check_folder(folder: str) -> None:
    """Refuse before the run a folder that could not be made or written to after it."""
    existing = folder
    if not os.path.lexists(folder):
        existing = os.path.dirname(os.path.abspath(folder))
    if not folder or not (os.path.isdir(existing) and os.access(existing, os.W_OK)):
        raise InputError(
            f"--scripts {quote(folder, 200)}: name a folder that can be written to, or a new one "
            "within such a folder."
        )


def save(out: Output, findings: Findings, folder: str, device: Device) -> bool:
    """Save a script for each failure, say what was saved, and return whether all were."""
    failures = [result for result in findings.outcome.results if result.result == "fail"]
    try:
        os.makedirs(folder, exist_ok=True)
        for result in failures:
            path = os.path.join(folder, file_name(result))
            files.check_replaceable("--scripts", path, device)
            if not files.save(
                out, path, text(result, findings.provenance).encode(), executable=True
            ):
                return False
    except OSError as error:
        out.error(str(file_error(folder, "write", error)))
        return False
    except InputError as error:
        out.error(str(error))
        return False
    out.note(f"Saved {plural(len(failures), 'script')} in {folder}, one for each failure.")
    hindered = [result for result in failures if _script(result).obstacle]
    for alike in grouped(hindered, lambda result: _script(result).obstacle):
        names = first_of([result.name for result in alike])
        out.warn(f"nvme-cli cannot reproduce {names}. {_script(alike[0]).obstacle}")
    return True


def text(result: CaseResult, provenance: Provenance) -> str:
    """Return the whole file."""
    script = _script(result)
    lines = ["#!/usr/bin/env bash", *_comments(_header(result, provenance)), ""]
    if script.obstacle:
        message = f"Cannot tell: nvme-cli cannot reproduce this failure. {script.obstacle}"
        return "\n".join([*lines, f"echo {shlex.quote(message)} >&2", "exit 2", ""])
    body = textwrap.indent("\n".join(script.lines).strip(), "  ")
    return "\n".join([*lines, "reproduce() {", body, "}", "", _helpers()])


def _script(result: CaseResult) -> BashScript:
    assert result.script, "every case that finds a rule broken gives a script or an obstacle"
    return result.script


@cache
def _helpers() -> str:
    return package_files("nvmecopy.conform.scripts").joinpath("helpers.sh").read_text("utf-8")


def _header(result: CaseResult, provenance: Provenance) -> Iterator[str]:
    """Yield the paragraphs of the opening comment. An empty one is a blank line."""
    script = _script(result)
    yield f"{result.name}: {result.about}"
    yield ""
    yield from (labelled(*pair) for pair in details(result))
    yield ""
    usage = f"Run it as root: bash {file_name(result)} /dev/nvme0"
    if any(line.startswith("other_host") for line in script.lines):
        usage += " /dev/nvme1, where the second controller is connected as another host"
    yield usage
    yield "It needs bash, coreutils and nvme-cli."
    yield "It exits with 1 if the fault shows, with 0 if not, and with 2 if it cannot tell."
    if script.overwrites:
        yield f"IT OVERWRITES {script.overwrites}."
        yield "A faulty controller may write elsewhere too, so keep nothing on the drive."
        yield "It asks first. Without a terminal, set YES=1."
    else:
        yield "It overwrites no block."
    yield ""
    yield "The run that found the fault:"
    yield from (labelled(*pair) for pair in provenance_pairs(provenance))


def _comments(paragraphs: Iterator[str]) -> Sequence[str]:
    """Return comment lines. Wrapping turns a line end in a drive's text into a space."""
    return [_COMMENT.fill(printable(paragraph)) or "#" for paragraph in paragraphs]
