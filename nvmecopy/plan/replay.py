"""From a Copy command back to a job, or to the flags that send it again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.spec.blocks import BlockFormat
from nvmecopy.spec.copy import CROSS_FORMATS, FCO, Copy, SourceRange, source_nsid


def job_from_command(
    copy: Copy, ranges: Sequence[SourceRange], formats: Mapping[int, BlockFormat]
) -> Job:
    """The job that a raw send encodes as this command. Tags are split where the format is known."""
    destination = Destination(
        copy.sdlba,
        nsid=copy.nsid,
        **_tags(formats.get(copy.nsid), copy.tags, copy.lbat, copy.lbatm),
        cetype=copy.cetype,
        cev=copy.cev,
    )
    sources = [
        Range(
            source.slba,
            source.count,
            nsid=source.snsid if copy.format in CROSS_FORMATS else None,
            fco=source.fco,
            reserved_options=source.sopts & ~FCO,
            **_tags(
                formats.get(source_nsid(copy, source)), source.tags, source.elbat, source.elbatm
            ),
            cetype=source.cetype,
            cev=source.cev,
        )
        for source in ranges
    ]
    # PRINFO is spelled out, even as 0, so that a planned replay handles PI as the original did.
    return Job(
        destination,
        sources,
        format=copy.format,
        prinfor=copy.prinfor,
        prinfow=copy.prinfow,
        stcr=copy.stcr or None,
        stcw=copy.stcw or None,
        fua=copy.fua,
        limited_retry=copy.lr,
        dtype=copy.dtype,
        dspec=copy.dspec,
    )


def _tags(format: BlockFormat | None, tags: int, app_tag: int, mask: int) -> dict[str, Any]:
    storage_tag = 0
    if format and format.pi_type and not tags >> format.tag_bits:
        storage_tag, tags = format.split_tags(tags)
    return {
        "ref_tag": tags or None,
        "storage_tag": storage_tag or None,
        "app_tag": app_tag or None,
        "app_tag_mask": mask if mask or app_tag else None,
    }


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
