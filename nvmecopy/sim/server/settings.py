"""What the target offers to hosts, and how it reports to its owner."""

DEFAULT_NQN = "nqn.2026-01.org.example:nvmecopy"
DISCOVERY_VERSION = 0x2_0000

QUEUE_SIZE = 128  # entries
IO_QUEUES = 16  # for each controller
EVENT_REQUESTS = 4
IN_CAPSULE = 8192  # as on an admin queue
MAXH2CDATA = 128 << 10
MAX_MDTS = 10  # 4 MiB
MAX_DATA = 8 << 20  # in one command: MDTS need not count the metadata


class ServerLog:
    """A log that each connection's thread tells what happens. This one says nothing."""

    def note(self, text: str) -> None:
        """Report that a host came, left or was refused."""

    def command(self, controller: str, qid: int, sqe: bytes, data: bytes, cqe: bytes) -> None:
        """Report a command and its completion."""
