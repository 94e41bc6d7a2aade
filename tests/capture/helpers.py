"""Literal commands, and shorthands for decoding them."""

from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.reader import decode
from tests.helpers import CAPTURES

PASTES = CAPTURES.parent / "pastes"
FOREIGN = ("dmesg-mlx5-cqe", "dmesg-oops", "dmesg-tlp-header", "get-feature-dump", "xnvme-mask")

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


def paste(name):
    return (PASTES / f"{name}.txt").read_text()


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


# SQE in every style of dump.
BYTES = rows(SQE, "{1}")
OFFSETS = rows(SQE, "{0:08x}: {1}  {2}")
DUMPS = {
    "continuous": SQE.hex(),
    "0x, upper case": "0x" + SQE.hex().upper(),
    "spaced": SQE.hex(" "),
    "colons": SQE.hex(":"),
    "hyphens": SQE.hex("-"),
    "rows": BYTES,
    "double-spaced rows": BYTES.replace("\n", "\n\n"),
    "escapes": 'b"' + "".join(f"\\x{byte:02x}" for byte in SQE) + '"',
    "quadwords as bytes": " ".join(groups(SQE, 8, little=False)),
    "dwords": " ".join(groups(SQE, 4)),
    "dwords as bytes": " ".join(groups(SQE, 4, little=False)),
    "a dword to a line": "\n".join("0x" + group for group in groups(SQE, 4)),
    "dwords without zeros": ", ".join(hex(int(group, 16)) for group in groups(SQE, 4)),
    "dwords with h": " ".join(group + "h" for group in groups(SQE, 4)),
    "numbered dwords": "\n".join(f"{n}: {group}" for n, group in enumerate(groups(SQE, 4))),
    "labelled dwords": "\n".join(f"CDW{n}: 0x{g}" for n, g in enumerate(groups(SQE, 4))),
    "labelled, in a line": " ".join(f"dw{n:02}={g}" for n, g in enumerate(groups(SQE, 4))),
    "labelled rows": "\n".join(
        f"DW{n}: {' '.join(groups(SQE, 4)[n : n + 4])}" for n in range(0, 16, 4)
    ),
    "C bytes": "static const uint8_t sqe[64] = {\n"
    + rows(SQE, "  {1}, /* {0:#04x} */", 1, 8, ", ", digits="0x{}")
    + "};",
    "C dwords": "u32 cmd[16] = { " + ", ".join(f"0x{g}U" for g in groups(SQE, 4)) + " };",
    "C, commented": "uint32_t c[] = {\n"
    + "".join(f"\t0x{g}, // CDW{n}\n" for n, g in enumerate(groups(SQE, 4)))
    + "};",
    "gdb": "(gdb) x/16wx cmd\n"
    + rows(SQE, "{0:#x} <cmd+{0}>:\t{1}", 4, 16, "\t", 0x7FFE3FF0, "0x{}")
    + "(gdb) ",
    "gdb bytes": rows(SQE, "{0:#x}:\t{1}", 1, 8, "\t", 0x601040, "0x{}"),
    "gdb giants": rows(SQE, "{0:#x}:\t{1}", 8, 16, "\t", 0x601040, "0x{}"),
    "WinDbg dd": "0: kd> dd ffffe00112345000 L10\n"
    + rows(SQE, "ffffe001`{0:08x}  {1}", 4, start=0x12345000),
    "WinDbg dd, 32-bit": rows(SQE, "{0:08x}  {1}", 4, start=0x12FF00),
    "WinDbg dc": rows(SQE, "ffffe001`{0:08x}  {1}  {2}", 4, start=0x12345000),
    "WinDbg db": "".join(
        line[:42] + "-" + line[43:]
        for line in rows(SQE, "ffffe001`{0:08x}  {1}  {2}", start=0x1000).splitlines(True)
    ),
    "Wireshark": rows(SQE, "{0:04x}   {1}   {2}"),
    "ruler": "Offset(h) " + bytes(range(16)).hex(" ") + "\n\n" + rows(SQE, "{0:08X}  {1}  {2}"),
    "kernel": rows(SQE, "[  12.3456{0:02}] nvme0: sqe: {0:08x}: {1}  {2}"),
    "kernel, no offsets": rows(SQE, "[  12.3456{0:02}] nvme nvme0: {1}"),
    "syslog": rows(SQE, "Dec 20 00:45:{0:02} host fw[1234]: {1}", 4),
    "ISO time": rows(SQE, "2026-01-02T03:04:{0:02}.123Z DEBUG {1}"),
    "time alone": rows(SQE, "12:34:{0:02} {1}"),
    "mail": "On 2 Jan 2026 at 10:42, you wrote:\n> Here it is:\n"
    + "".join(f"> > {line}\n" for line in OFFSETS.splitlines())
    + "\nSeen at commit 3f2a9c1d5e6f708192a3b4c5d6e7f8091a2b3c4d, on 16 of 32 drives.\n-- \n",
    "interrupted": OFFSETS.replace("\n00000020", "\neth0: link is up\n00000020"),
    "among numbers": OFFSETS.replace("\n00000020", "\n42\n00000020") + "0  7  5000  0xa  0x0  10",
    "coloured": OFFSETS.replace(": ", ": \x1b[1;32m").replace("\n", "\x1b[0m\n"),
    "fenced": f"The command:\n```\n{BYTES}```\nThanks",
}

# An entry of `nvme error-log`, to be filled with a status, a phase tag and later fields.
ENTRY = """ Entry[ 0]
.................
error_count\t: 283
sqid\t\t: 10
cmdid\t\t: 0x14
status_field\t: {}(Invalid Field in Command: A reserved coded value)
{}parm_err_loc\t: 0x130
lba\t\t: 0x10
nsid\t\t: 0x1
trtype\t\t: The transport type is not indicated or the error is not transport related.
{}"""
