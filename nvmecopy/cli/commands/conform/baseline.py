"""Comparing a run with the JSON result of an earlier one."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nvmecopy.conform.run import CaseResult, RunResult, matches
from nvmecopy.errors import InputError
from nvmecopy.files import read_start
from nvmecopy.text.encoding import decode_text
from nvmecopy.text.wording import describe_bytes

MAX_BYTES = 256 << 20
_ADVICE = "Give a file that 'nvmecopy conform -o json' wrote."

Baseline = Mapping[str, Mapping[str, Any]]  # each case's JSON object, by its name


class BaselineChanges(NamedTuple):
    """The names of the cases that differ from a baseline. Its fields are JSON keys."""

    new: list[str]  # they fail, and did not, or did with another status
    fixed: list[str]
    lost: list[str]  # they ran, and no longer do
    known: list[str]  # they fail as they did
    new_warnings: list[str]

    @property
    def worse(self) -> bool:
        return bool(self.new or self.lost)


def load(path: str) -> Baseline:
    """Read the cases of an earlier result, however an editor or a shell has saved it."""
    raw = read_start(path, MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: it is larger than {describe_bytes(MAX_BYTES)}. {_ADVICE}")
    text = decode_text(raw)
    if not text.strip():
        raise InputError(
            f"{path}: it is empty, as it would be if this run's output went there. {_ADVICE}"
        )
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: it is not JSON: {error.msg}. {_ADVICE}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: its nesting or a number is too large. {_ADVICE}") from None
    cases = document.get("cases") if isinstance(document, dict) else None
    if not isinstance(cases, list) or not cases:
        raise InputError(f'{path}: it has no results under "cases". {_ADVICE}')
    for number, case in enumerate(cases, 1):
        named = isinstance(case, dict) and isinstance(case.get("name"), str)
        if named:
            case["result"] = str(case.get("result")).strip().lower()
        if not named or case["result"] not in ("pass", "fail", "skip"):
            raise InputError(
                f'{path}: case {number} needs a "name", and a "result" of pass, fail or skip. '
                + _ADVICE
            )
    return {case["name"]: case for case in cases}


def compare(outcome: RunResult, baseline: Baseline, patterns: Sequence[str]) -> BaselineChanges:
    """Return what has changed. A case is not lost if -k leaves it out or the run ends early."""
    changes = BaselineChanges([], [], [], [], [])
    for result in outcome.results:
        before = baseline.get(result.name, {"result": "skip"})
        if result.result == "fail":
            failures = changes.known if _failed_alike(before, result) else changes.new
            failures.append(result.name)
        elif result.result == "skip" and before["result"] != "skip":
            changes.lost.append(result.name)
        elif result.result == "pass" and before["result"] == "fail":
            changes.fixed.append(result.name)
        elif result.warning and not before.get("warning"):
            changes.new_warnings.append(result.name)
    if outcome.left:
        return changes
    present = {result.name for result in outcome.results}
    for name, before in baseline.items():
        chosen = not patterns or any(matches(name, pattern) for pattern in patterns)
        if not chosen or name in present or before["result"] == "skip":
            continue
        if name.startswith("scratch/"):  # an area has a case only while it cannot be used
            changes.fixed.append(name)
        else:
            changes.lost.append(name)
    return changes


def _failed_alike(before: Mapping[str, Any], result: CaseResult) -> bool:
    # Other programs may have saved the number 387 as 387.0, or as text.
    status = str(before.get("status", result.status)).removesuffix(".0")
    return before["result"] == "fail" and status == str(result.status)
