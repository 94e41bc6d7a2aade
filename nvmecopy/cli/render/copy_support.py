"""What Identify data means for Copy, in sentences for `id-ctrl`, `id-ns` and `decode`."""

from __future__ import annotations

from nvmecopy.errors import InputError
from nvmecopy.plan.quirks import quirks_for
from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    FORMATS,
    describe_formats,
    format_mask,
    formats_in,
)
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import block_format
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace
from nvmecopy.text.wording import describe_bytes, plural

_NO_COPY = "The controller has no Copy command; 'copy --via host' reads and writes instead."


def controller_sentences(controller: IdentifyController) -> list[str]:
    """Say whether a controller has Copy, and how far it reaches."""
    mask = controller.copy_formats
    if not mask:
        return [_NO_COPY]
    noun = "formats" if len(formats_in(mask)) > 1 else "format"
    reach = "within one namespace only"
    if mask & format_mask(CROSS_FORMATS):
        reach = "within a namespace, and across namespaces once CDFE is set"
    sentences = [f"It has Copy with descriptor {noun} {describe_formats(mask)}: {reach}."]
    if quirks := quirks_for(controller):
        sentences.append(f"Its Copy has {plural(len(quirks), 'known fault')}, which 'caps' lists.")
    return sentences


def namespace_sentences(
    identify: IdentifyNamespace,
    nvm: NvmNamespace | None = None,
    controller: IdentifyController | None = None,
) -> list[str]:
    """Say how much one Copy can write to a namespace, and in which descriptor formats.

    Without `nvm` the guard of a namespace with PI is unknown, and so are its descriptor formats.
    """
    if controller and not controller.copy_formats:
        return [_NO_COPY]
    if not (identify.mssrl and identify.mcl):
        return ["No Copy to this namespace can succeed, because MSSRL or MCL is 0."]
    try:
        format = block_format(0, identify, nvm or NvmNamespace())
    except InputError:
        return ["No Copy to this namespace can be planned, because its format cannot be used."]
    ranges = identify.msrc + 1
    longest = min(identify.mssrl, identify.mcl)
    blocks = min(identify.mcl, ranges * longest)
    size = describe_bytes(blocks * format.data_size)
    parts = "one range"
    if ranges > 1:
        parts = f"up to {ranges} ranges of at most {plural(longest, 'block')}"
    sentences = [f"One Copy writes up to {plural(blocks, 'block')} ({size}), from {parts}."]
    if format.pi_type and nvm:
        fitting = " or ".join(f"{n}h" for n, row in FORMATS.items() if row.wide == format.wide)
        sentences.append(f"Its {format.guard}b guard takes descriptor format {fitting}.")
    if identify.write_protected:
        sentences.append("It is write protected now, so it can only be a source.")
    return sentences
