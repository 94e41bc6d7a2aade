"""The proportions of the commands, as --mix gives them."""

from __future__ import annotations

import re
from collections.abc import Mapping

from nvmecopy.errors import InputError
from nvmecopy.soak.operation import OperationKind
from nvmecopy.text.wording import quote, suggest

Mix = Mapping[OperationKind, float]

# A Flush makes every earlier write durable, and so hides an ignored FUA. That is why it is rare.
DEFAULT_MIX: Mix = {
    OperationKind.COPY: 45,
    OperationKind.WRITE: 27,
    OperationKind.READ: 20,
    OperationKind.DEALLOCATE: 5,
    OperationKind.WRITE_ZEROES: 3,
    OperationKind.FLUSH: 0.02,
}
_ITEM = re.compile(r"\s*([\w -]+?)\s*[=:]\s*([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*%?\s*")


def describe_mix(mix: Mix) -> str:
    return ",".join(f"{kind}={weight:g}" for kind, weight in mix.items())


def parse_mix(text: str) -> Mix:
    """Read weights such as `copy=3,write=1`. A command that is not named is not sent."""
    given: dict[str, float] = {}
    for item in text.split(","):
        found = _ITEM.fullmatch(item)
        if found is None:
            raise InputError(
                f"{quote(item)} is not a command and its weight. Write as in copy=3,write=1."
            )
        name = re.sub("[_ ]", "-", found[1].lower())
        if name not in DEFAULT_MIX:
            raise InputError(f"{quote(found[1])} is not in the mix. {suggest(name, names())}")
        if name in given:
            raise InputError(f"{name} is named twice. Keep one.")
        given[name] = float(found[2])
    if not any(given.values()):
        raise InputError("every weight is 0. Raise one.")
    # In one order, so that the commands do not depend on how the mix was written.
    return {kind: given[kind] for kind in DEFAULT_MIX if given.get(kind)}


def names() -> list[str]:
    return [kind.value for kind in DEFAULT_MIX]
