"""Literal commands, and shorthands for decoding them."""

from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.reader import decode

# A Copy of two ranges in namespace 1 to LBA 10001, with CID 0204h, and its failure at range 1.
SQE = bytes.fromhex(
    "1900040201000000 0000000000000000 0000000000000000 00f0a11234000000"
    "0000000000000000 1127000000000000 0100004000000000 0403020166558877"
)
RANGES = bytes.fromhex(
    "0000000000000000 6500000000000000 3100000000000000 0d0c0b0a22114433"
    "0000000000000000 fc08000000000000 6300000000000000 0000000000000000"
)
CQE = bytes.fromhex("0100000000000000 0500010004020783")


def records(source, **settings):
    return [record.to_json() for record in decode(source, DecodeHints(**settings))]


def one(source, **settings):
    (record,) = records(source, **settings)
    return record


def pick(mapping, names):
    return tuple(mapping[name] for name in names.split())


def extents(record):
    return [(source["slba"], source["count"]) for source in record["command"]["ranges"]]


def rules(record):
    return [finding["rule"] for finding in record["findings"]]


def groups(raw, size, *, little=True):
    parts = (raw[at : at + size] for at in range(0, len(raw), size))
    return [(part[::-1] if little else part).hex() for part in parts]


def rows(raw, form, size=1, width=16, separator=" ", start=0, digits="{}"):
    """A dump whose lines are `form`, filled with the offset, the groups and the characters."""
    lines = []
    for at in range(0, len(raw), width):
        part = raw[at : at + width]
        text = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in part)
        body = separator.join(map(digits.format, groups(part, size)))
        lines.append(form.format(start + at, body, text))
    return "\n".join(lines) + "\n"
