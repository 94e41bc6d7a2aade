"""A Copy command as the flags of `nvme copy`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from nvmecopy.protocol.commands.copy import CROSS_FORMATS, Copy, SourceRange


def command_flags(copy: Copy, ranges: Sequence[SourceRange]) -> list[str]:
    """Flags for `nvmecopy copy --raw`, and for `nvme copy` unless `beyond_nvme_cli` objects."""

    def listed(name: str, form: str = "#x", always: bool = False) -> str:
        values = [getattr(source, name) for source in ranges]
        if not always and not any(values):
            return ""
        return ",".join(format(value, form) for value in values)

    def single(value: int, form: str = "#x") -> str:
        return format(value, form) if value else ""

    values = {
        "namespace-id": str(copy.nsid),
        "format": single(copy.format, "d"),
        "sdlba": str(copy.sdlba),
        "snsids": listed("snsid", "d", always=True) if copy.format in CROSS_FORMATS else "",
        "slbs": listed("slba", "d", always=True),
        "blocks": listed("nlb", "d", always=True),
        "sopts": listed("sopts"),
        "prinfor": single(copy.prinfor),
        # Without this flag nvme-cli sends whatever its stack held, unlike for the other lists.
        "expected-ref-tags": listed("tags", always=True),
        "expected-app-tags": listed("elbat"),
        "expected-app-tag-masks": listed("elbatm"),
        "prinfow": single(copy.prinfow),
        "ref-tag": single(copy.tags),
        "app-tag": single(copy.lbat),
        "app-tag-mask": single(copy.lbatm),
        "dir-type": single(copy.dtype),
        "dir-spec": single(copy.dspec),
    }
    switches = {
        "force-unit-access": copy.fua,
        "limited-retry": copy.lr,
        "stcr": copy.stcr,
        "stcw": copy.stcw,
    }
    flags = [f"--{name}={value}" for name, value in values.items() if value]
    flags += [f"--{name}" for name, on in switches.items() if on]
    return flags


def beyond_nvme_cli(copy: Copy, ranges: Sequence[SourceRange]) -> str | None:
    """What `nvme copy` 2.13 cannot say of this command, if anything."""
    if copy.stcr or copy.stcw:
        return "storage tag checks"
    parts: list[Copy | SourceRange] = [copy, *ranges]
    if any(part.cetype or part.cev for part in parts):
        return "command extensions (cetype and cev)"
    if any(part.tags >> 64 for part in parts):
        return "tags wider than 64 bits"
    return None


def version_check(commands: Iterable[tuple[Copy, Sequence[SourceRange]]]) -> str | None:
    """Return a shell line that exits unless the installed nvme-cli sends these as they are meant.

    2.3 exchanges ELBAT and ELBATM, and takes at most 128 ranges. Formats 2h and 3h came with 2.7.
    3.x sends a descriptor's tags big-endian, and refuses a storage tag within --ref-tag.
    """
    pattern = r"2\.([7-9]|[1-9][0-9])"
    need = ""
    for copy, ranges in commands:
        if copy.tags | copy.lbat | copy.lbatm or any(r.tags | r.elbat | r.elbatm for r in ranges):
            need = "2.7 to 2.x, since others encode its tags differently"
            break
        if not need and (copy.format or len(ranges) > 128):
            need = "2.7 to 3.x"
    else:
        pattern += r"|3\."
    if not need:
        return None
    stop = f"echo 'Nothing was copied: this job needs nvme-cli {need}.' >&2; exit 1"
    return f"nvme version | grep -Eq '^nvme version ({pattern})' || {{ {stop}; }}"
