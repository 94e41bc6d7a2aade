"""Fitting a user's files to a namespace, for Write and Compare."""

from __future__ import annotations

from nvmecopy.errors import InputError
from nvmecopy.host.blocks.operation import check_extent
from nvmecopy.host.blocks.options import BlockOptions
from nvmecopy.host.blocks.payload import Payload, measure_payload
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace


def open_payload(
    namespace: Namespace,
    options: BlockOptions,
    data: InputFile,
    metadata: InputFile | None,
    *,
    writes: bool,
) -> tuple[Payload, Extent]:
    """Return the files as blocks, and the extent that they fill exactly."""
    format = namespace.format
    if metadata:
        require_metadata(namespace, options)
    # Whether the data file may have metadata interleaved. With -p it must, as for nvme-cli.
    layouts = [False]
    if format.extended and not metadata and not options.strips(format):
        layouts = [True, False] if options.prinfo is None else [True]
    count = options.sizes.count_blocks(format, options.strips(format))
    # The bounds come first, so that no pipe is stored in vain.
    check_extent(namespace, Extent(options.slba, count or 1), writes=writes)
    room = namespace.size - options.slba
    payload, count = measure_payload(
        format, data, metadata, layouts=layouts, count=count, room=room
    )
    return payload, options.extent(format, count)


def require_metadata(namespace: Namespace, options: BlockOptions) -> None:
    """Refuse a metadata file where there is no metadata, or none travels."""
    if not namespace.format.metadata_size:
        raise InputError(f"Namespace {namespace.nsid} has no metadata. Leave -M out.")
    if options.strips(namespace.format):
        raise InputError(
            f"Namespace {namespace.nsid}'s metadata is all PI, so with PRACT (-p "
            f"{options.prinfo}) none of it travels. Clear that bit, or leave -p out."
        )
