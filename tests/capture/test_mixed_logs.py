"""NVMe lines give the same records, and no others, whatever a log or a mail does to them."""

import textwrap

from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.capture.reader import decode
from tests.capture.helpers import paste, rows
from tests.helpers import capture


def bodies(text):
    return [line.rpartition("] ")[2] for line in text.splitlines() if line[0] != "#"]


# Each is a few lines that belong together, without their stamps.
MESSAGES = [
    *([line] for line in bodies(capture("dmesg.txt").decode())),
    bodies(capture("ftrace.txt").decode())[:4],
    capture("qemu.txt").decode().splitlines()[:12],
    *(bodies(paste(f"dmesg-{name}")) for name in ("connect", "timeout", "ref-tag", "block-layer")),
    *(bodies(paste(f"spdk-{name}")) for name in ("abort-cid", "decimal-admin", "features")),
    *(bodies(paste(name)) for name in ("spdk-fabric-connect", "spdk-sct-sc", "freebsd-crd")),
    *(bodies(paste(name)) for name in ("dmesg-no-device", "fio-status", "xnvme-ctx")),
    *(bodies(paste(name)) for name in ("smartctl-status", "status-unprefixed")),
    [paste("esxi").partition(" ")[2].strip()],
    [" ".join(paste("status-wrapped").split())],
]
NOISE = st.sampled_from(
    [
        *(bodies(paste(f"dmesg-{name}")) for name in ("tlp-header", "mlx5-cqe", "oops")),
        ["usb 1-1: new high-speed USB device number 2 using xhci_hcd"],
        ["nvme nvme0: 8/0/0 default/read/poll queues"],
        ["sd 0:0:0:0: [sda] tag#3 CDB: Read(10) 28 00 00 00 08 00 00 00 08 00"],
        ["ata1.00: cmd 60/08:00:00:08:00/00:00:00:00:00/40 tag 0 ncq dma 4096 in"],
        ["Kernel command line: root=/dev/nvme0n1p2 nvme_core.io_timeout=30"],
        ["raw: 0017ffffc0000000 0000000000000000 dead000000000122 0000000000000000"],
    ]
) | st.builds(
    lambda raw, label, size: rows(raw, label + "{1}", size).splitlines(),
    st.sampled_from([16, 32, 64]).flatmap(lambda size: st.binary(min_size=size, max_size=size)),
    st.sampled_from(["iwlwifi 0000:00:14.3: ", "eth0: {0:08x}: ", "EDID block: "]),
    st.sampled_from([1, 4]),
)
STAMPS = [
    *("", "[{0:5}.000100] ", "<4>[{0}.5][ T123] ", "kern  :warn  : [{0:5}.000100] "),
    *("[Tue Oct  3 12:34:25 2017] ", "Oct  3 12:34:25 lab kernel: ", "4,{0},5140900,-;"),
    "2026-01-02T03:04:05+0000 lab kernel: ",
]


def meaning(text):
    warnings = []
    found = [record.to_json() for record in decode(text, warn=warnings.append)]
    for record in found:
        del record["source"]["line"], record["source"]["time"]
    return found, [warning for warning in warnings if "hexadecimal" not in warning]


@given(
    parts=st.lists(
        st.tuples(st.sampled_from(MESSAGES), st.lists(NOISE, max_size=2)), min_size=1, max_size=4
    ),
    stamp=st.sampled_from(STAMPS),
    width=st.none() | st.integers(48, 100),
    quoting=st.sampled_from(["", "> ", ">> ", "    "]),
)
def test_noise_wrapping_quoting_and_stamps_change_nothing(parts, stamp, width, quoting):
    plain = [line for message, _ in parts for line in message]
    mixed = [line for message, noise in parts for block in (message, *noise) for line in block]
    lines = [stamp.format(number) + line for number, line in enumerate(mixed)]
    if width:
        options = {"break_long_words": False, "break_on_hyphens": False}
        lines = [piece for line in lines for piece in textwrap.wrap(line, width, **options)]
    expected = meaning("\n".join(plain))
    assert expected[0]
    assert meaning("".join(f"{quoting}{line}\n" for line in lines)) == expected


def test_a_terminal_may_break_a_line_inside_a_number():
    line = capture("dmesg.txt").decode().splitlines()[0]
    for shift in range(12):
        padded = " " * shift + line
        assert meaning(f"{padded[:80]}\n{padded[80:]}") == meaning(line)
