"""Choosing a job's PI handling, checks and tags."""

from dataclasses import replace
from typing import NamedTuple

from nvmecopy.plan.job import Job, Range, Tags
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.compatibility import incompatibility
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_REF, PRACT
from nvmecopy.protocol.protection.tags import GivenTags, default_checks, first_tags


class CommandPi(NamedTuple):
    """The PI fields that a command has once for all its ranges, so they must agree on them."""

    protected: bool  # whether the sources have PI
    prinfor: int
    prinfow: int
    stcr: bool
    stcw: bool


def choose_command_pi(
    job: Job, template: Range, source: BlockFormat, destination: BlockFormat, *, app_tags: bool
) -> CommandPi:
    """Choose PRINFO and the storage tag checks for the ranges of one template.

    `app_tags` is whether any range of the job expects an application tag. The other ranges mask
    it out, so that all can share a command.
    """
    if job.prinfor is not None or job.prinfow is not None:
        return CommandPi(
            bool(source.pi_type), job.prinfor or 0, job.prinfow or 0, bool(job.stcr), bool(job.stcw)
        )
    prinfor = 0
    prinfow = 0
    stcr = False
    stcw = False
    pract = PRACT if _rewrites(job, source, destination) else 0
    if source.pi_type:
        checks, stcr = default_checks(source, GivenTags.of(template))
        prinfor = pract | checks | (CHECK_APP if app_tags else 0)
    if destination.pi_type and pract:
        prinfow = pract
    elif destination.pi_type:
        # Nothing is generated, so the destination's tags can only be meant as checks.
        tags = job.destination
        prinfow = CHECK_APP if tags.expects_app_tag else 0
        if tags.ref_tag is not None and job.pi != "keep":
            prinfow |= CHECK_REF
        stcw = tags.storage_tag is not None
    return CommandPi(
        bool(source.pi_type),
        prinfor,
        prinfow,
        stcr if job.stcr is None else job.stcr,
        stcw if job.stcw is None else job.stcw,
    )


def for_linux(job: Job, source: BlockFormat, destination: BlockFormat) -> Job:
    """Return a job of one range so that Linux can read what it writes, as a partition's must be.

    By default Type 2 PI passes through, since its tags are the application's own. But Linux expects
    the LBAs there. A job that says how to treat PI or reference tags is left as it is.
    """
    chosen = job.pi != "auto" or job.prinfor is not None or job.prinfow is not None
    own_tags = job.destination.ref_tag is not None or job.ranges[0].ref_tag is not None
    if chosen or own_tags or _rewrites(job, source, destination):
        return job
    return replace(job, pi="replace") if destination.linux_checks_lbas else job


def _rewrites(job: Job, source: BlockFormat, destination: BlockFormat) -> bool:
    """Whether PRACT is set: PI is inserted, stripped or replaced."""
    if job.pi != "auto":
        return job.pi == "replace"
    both = source.pi_type and destination.pi_type
    # Passed through, Type 1 reference tags would be those of the old LBAs.
    return not both or destination.pi_type == 1 or bool(incompatibility(source, destination))


class SideTags(NamedTuple):
    """The tag fields of one side, for any block of it."""

    format: BlockFormat
    tags: int  # of the first block
    follows_lba: bool  # the reference tag is the LBA, so `tags` holds only the storage tag
    app_tag: int
    app_mask: int


def resolve_side(
    format: BlockFormat, given: Tags, prinfo: int, *, generated: bool = False
) -> SideTags:
    """Fill in the tags that a check or new PI needs and that the user left out."""
    named = GivenTags.of(given)
    used = generated or prinfo & CHECK_REF
    follows_lba = bool(given.ref_tag is None and used and format.counts_tags)
    if format.pi_type or given.storage_tag:
        tags = first_tags(format, named, 0)
    else:
        tags = given.ref_tag or 0
    return SideTags(format, tags, follows_lba, given.app_tag or 0, named.mask_for(prinfo))


def host_incompatibility(source: BlockFormat, destination: BlockFormat) -> str | None:
    """Say why not even Read and Write can copy between the formats, if so.

    They can convert PI and block sizes, but not metadata that belongs to the user.
    """
    extra = source.metadata_size - source.pi_size
    if extra and source.data_size != destination.data_size:
        return f"the source's {extra} bytes of metadata a block cannot follow into another size"
    if extra and extra != destination.metadata_size - destination.pi_size:
        return f"the source's {extra} bytes of metadata beside any PI have no equal place to go"
    return None
