"""A Copy command as the flags of `nvme copy`."""

from __future__ import annotations

from collections.abc import Sequence

from nvmecopy.protocol.commands.copy import CROSS_FORMATS, Copy, SourceRange


def command_flags(copy: Copy, ranges: Sequence[SourceRange]) -> list[str]:
    """Flags for `nvmecopy copy --raw`, and for `nvme copy` unless `beyond_nvme_cli` objects."""

    def listed(name: str, form: str = "#x", always: bool = False) -> str:
        values = [getattr(source, name) for source in ranges]
        return ",".join(format(value, form) for value in values) if always or any(values) else ""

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
        "expected-ref-tags": listed("tags"),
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
    return [f"--{name}={value}" for name, value in values.items() if value] + [
        f"--{name}" for name, on in switches.items() if on
    ]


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
