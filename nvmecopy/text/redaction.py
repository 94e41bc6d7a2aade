"""Keeping secrets out of text that is shown or stored."""

from __future__ import annotations

import re

HIDDEN = "<hidden>"
# A key in either interchange format, wherever it stands: also one whose start is mistyped, one that
# a message has cut short, and one that was wrapped or has picked up a space.
_KEY = (
    r"(?i)(?:DHHC|NVMeTLSkey)[\w-]{0,3}:(?:\w{0,3}:\s*[\w+/=]{4}|[\w+/=]{16})[\w+/=-]*"
    r"(?:(?:\s|\\n?)+[\w+/=]+:|:[\w+/=:]*)?"
)
# The last part of a key alone, known by its length, a capital and the colon behind it.
_TAIL = (
    r"(?<![\w+/.-])(?=[\w+/]{0,47}[A-Z])"
    r"(?:[A-Za-z\d+/]{48}|[A-Za-z\d+/]{70}==|[A-Za-z\d+/]{91}=):"
)
_SHORTEST_TAIL = 48
# Whatever a command line gives to a flag for a secret, since a damaged key is a secret too. A flag
# may be misspelled. `@FILE` and `$VARIABLE` only say where a secret is.
_VALUE = r"""(?i)(--?(?:dhchap|kxchap|tls)(?!-compat)[\w-]*[=\s][\s\\]*['"]?)[\w+/][\w+/=:-]{15,}"""


def hide_secrets(text: str) -> str:
    """Return `text` without the DH-HMAC-CHAP secrets and TLS keys that it holds."""
    if "\\/" in text:  # JSON's way to write a slash, which would end a match in mid-key
        unescaped = re.sub(r"\\+/", "/", text)
        hidden = hide_secrets(unescaped)
        return text if hidden == unescaped else hidden
    # The patterns are slow to compile, so each is tried only on text that it could match.
    folded = text.casefold()
    if "dhhc" in folded or "chap" in folded or "tls" in folded:
        text = re.sub(_VALUE, rf"\1{HIDDEN}", re.sub(_KEY, HIDDEN, text))
    if any(len(word) > _SHORTEST_TAIL for word in text.split()):
        text = re.sub(_TAIL, HIDDEN, text)
    return text
