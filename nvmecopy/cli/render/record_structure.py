"""A decoded Identify structure on the screen, and what it means for Copy."""

from __future__ import annotations

from nvmecopy.capture.layouts import usable_fields
from nvmecopy.capture.record import Record
from nvmecopy.cli.render.copy_support import controller_sentences, namespace_sentences
from nvmecopy.cli.render.fields import show_fields
from nvmecopy.cli.render.output import Output
from nvmecopy.protocol.identify.controller import IdentifyController, Oncs
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace, ZonedNamespace
from nvmecopy.protocol.wire import Wire
from nvmecopy.text.wording import describe_nsids

_MAX_NAMED = 24  # unknown fields of a structure
_MAX_BRIEF = 12
_MATTER = {
    *("vid", "sn", "mn", "fr", "ver", "mdts", "ctratt", "nn", "oncs", "ocfs", "awupf"),
    *("nsze", "flbas", "dps", "mssrl", "mcl", "msrc", "nsattr", "lbafs"),
    *("lbstm", "pic", "elbafs", "ozcs", "mar", "mor", "lbafe"),
}
_NEEDED_FOR_COPY: dict[type[Wire], tuple[str, ...]] = {
    IdentifyController: ("oncs", "ocfs"),
    IdentifyNamespace: ("mssrl", "mcl", "msrc", "flbas", "lbafs"),
    NvmNamespace: ("elbafs",),
    ZonedNamespace: ("ozcs",),
}


def show_structure(out: Output, record: Record, structure: Wire, *, brief: bool) -> None:
    """Show the fields that the capture has, and name the others unless they are many.

    If it has many, `brief` keeps to those that name the drive or matter to Copy.
    """
    listed = structure.listed()
    known = listed.keys() & record.known_fields
    unknown = [name for name in listed if name not in known]
    if brief and len(known) > _MAX_BRIEF:
        known &= _MATTER
    if known:
        show_fields(out, structure, skip=listed.keys() - known)
    if unknown and not brief:
        names = ", ".join(unknown)
        if len(unknown) > _MAX_NAMED:
            names = f"{len(unknown)} other fields"
        out.line(f"Unknown: {names}.", "dim")


def meaning_for_copy(record: Record, structure: Wire) -> list[str]:
    """Say what Identify data means for Copy, or which fields it would take to say so."""
    needed = _NEEDED_FOR_COPY.get(type(structure), ())
    usable = usable_fields(structure, record.exchange.data_known)
    if isinstance(structure, IdentifyController) and "oncs" in usable:
        if not structure.oncs & Oncs.COPY:
            needed = ()
        elif "ocfs" not in usable:
            return ["It has Copy. Its descriptor formats are in OCFS, which the capture lacks."]
    if lacking := [name for name in needed if name not in usable]:
        return [f"Unknown without {', '.join(lacking)}, which the capture lacks."]
    if isinstance(structure, IdentifyController):
        return controller_sentences(structure)
    if isinstance(structure, IdentifyNamespace):
        sentences = namespace_sentences(structure)
        if structure.dps & 7 and structure.mssrl and structure.mcl:
            sentences.append("It has PI, so 'nvme nvm-id-ns' says which descriptor format fits.")
        return sentences
    if isinstance(structure, NvmNamespace):
        wide = [n for n, format in enumerate(structure.elbafs) if format.pif]
        if not wide:
            return ["Every LBA format has the 16b guard, which takes descriptor format 0h or 2h."]
        return [
            f"With PI, LBA format {describe_nsids(wide)} takes descriptor format 1h or 3h, and any "
            "other takes 0h or 2h."
        ]
    if isinstance(structure, ZonedNamespace):
        across = "may" if structure.ozcs & 1 else "must not"
        return [f"It must write at a zone's write pointer, and a source {across} span zones."]
    return []
