"""Keeping secrets out of text that is shown or stored."""

from __future__ import annotations

import re

HIDDEN = "<hidden>"
# A key in either interchange format, wherever it stands, and even when a message has cut it short.
_KEY = r"(?i)(?:DHHC|NVMeTLSkey)-\d+:\w\w:\s*[\w+/=]{4,}[\w+/=:]*"
# Whatever a command line gives to a flag for a secret, since a damaged key is a secret too. A flag
# may be misspelled. `@FILE` and `$VARIABLE` only say where a secret is.
_VALUE = r"""(?i)(--?(?:dhchap|tls)(?!-compat)[\w-]*[=\s][\s\\]*['"]?)[\w+/][\w+/=:-]{15,}"""


def hide_secrets(text: str) -> str:
    """Return `text` without the DH-HMAC-CHAP secrets and TLS keys that it holds."""
    lower = text.lower()
    if "dhhc-" in lower or "tls" in lower or "dhchap" in lower:
        text = re.sub(_KEY, HIDDEN, re.sub(_VALUE, rf"\1{HIDDEN}", text))
    return text
