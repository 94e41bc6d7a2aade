"""What Linux's host and target said to each other, and keys that nvme-cli 2.13 made."""

import base64
import struct
import zlib
from functools import cache

from nvmecopy.protocol.fabrics.pdu import Framer
from tests.helpers import capture

LIMIT = 1 << 20
HOST, LAB = "nqn.2026-01.org.example:host", "nqn.2026-01.org.example:lab"
# By the number of the hash that transforms them.
SECRETS = [
    "DHHC-1:00:ICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICDELYp+:",
    "DHHC-1:01:TAqiYibCFNHPsUgN5wCJ3CFuHBSkpKlmDW1QBQoZYUlYYrVh:",
    "DHHC-1:02:qty7OWQZ91s2XWfp4FW3Yg9P/U/mLL1QfzZHdvgkdK1SM4bPQkRPjuutlfnHrmOKOrSNjQ==:",
    "DHHC-1:03:USHpUAKTHZJ3LfvxRyAQW3bb6b6nkOxAmq1xU6xxCMHpES63yVKNxbfu4NjtbJIfhzp8YOcl/1cdZ1Rk"
    "d6N7wUHEySs=:",
]
TLS_KEY = "NVMeTLSkey-1:01:ERERERERERERERERERERERERERERERERERERERERERHYIEm8:"  # 32 bytes 11h
OTHER_TLS_KEY = "NVMeTLSkey-1:01:MzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzNzzL4t:"
SHA384_TLS_KEY = f"NVMeTLSkey-1:02:{'ER' * 32}a8r91Q==:"


def tls_key_text(secret):
    encoded = base64.b64encode(secret + struct.pack("<I", zlib.crc32(secret))).decode()
    return f"NVMeTLSkey-1:01:{encoded}:"


@cache
def linux_streams(name="nvme-tcp.pcap"):
    """Each direction of each connection in a capture of TCP over IPv4 that lost nothing."""
    raw, at, streams = capture(name), 24, {}
    while at < len(raw):
        end = at + 16 + struct.unpack_from("<I", raw, at + 8)[0]
        ip = raw[at + 16 + 14 : end]
        tcp = ip[(ip[0] & 15) * 4 : int.from_bytes(ip[2:4])]
        streams[tcp[:4]] = streams.get(tcp[:4], b"") + tcp[(tcp[12] >> 4) * 4 :]
        at = end
    return list(streams.values())


def frame(stream, step=1 << 30, digests=None):
    framer, pdus = Framer(LIMIT), []
    framer.digests = digests
    for at in range(0, len(stream), step):
        framer.feed(stream[at : at + step])
        pdus += iter(framer.take, None)
    return pdus
