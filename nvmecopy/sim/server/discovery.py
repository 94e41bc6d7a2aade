"""The discovery controller."""

from __future__ import annotations

from collections.abc import Sequence

from nvmecopy.protocol.commands.admin import Cns, GetLogPage, Identify
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import DiscoveryEntry, DiscoveryHeader, Subtype
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.protocol.status import Code
from nvmecopy.sim.controller import Reply
from nvmecopy.sim.server.association import Answer, log_page, refusal
from nvmecopy.sim.server.settings import DISCOVERY_VERSION

_DISCOVERY = 2  # as CNTRLTYPE
_TLS_1_3 = 2  # as SECTYPE
_IPV4 = 1  # as ADRFAM
_IPV6 = 2
_LOG_OFFSETS = 1 << 2  # in LPA


class DiscoveryController:
    """Lists `nqns` on each port, at the address by which the host came and so can reach."""

    def __init__(
        self, cntlid: int, host: str, ports: Sequence[int], nqns: Sequence[str], *, tls: bool
    ) -> None:
        self.cntlid = cntlid
        entry = DiscoveryEntry(
            trtype=commands.TCP,
            adrfam=_IPV6 if ":" in host else _IPV4,
            subtype=Subtype.NVM,
            treq=commands.SECURE_CHANNEL_REQUIRED if tls else 0,
            sectype=_TLS_1_3 if tls else 0,
            cntlid=commands.DYNAMIC_CONTROLLER,
            asqsz=commands.ADMIN_QUEUE_SIZE,
            traddr=host,
        )
        entries = [
            entry.replace(subnqn=nqn, portid=portid, trsvcid=str(port))
            for nqn in nqns
            for portid, port in enumerate(ports, 1)
        ]
        header = DiscoveryHeader(genctr=1, numrec=len(entries))
        self._log = bytes(header) + b"".join(map(bytes, entries))

    def execute(self, sqe: bytes, *, admin: bool, data: bytes = b"") -> Reply:
        answer = self._answer(sqe) if admin else refusal(Code.INVALID_OPCODE)
        return Reply(bytes(Cqe(sf=answer.status.field)), answer.data, b"")

    def _answer(self, sqe: bytes) -> Answer:
        if sqe[0] == Admin.GET_LOG_PAGE:
            command = GetLogPage.decode(sqe)
            if command.lid != commands.DISCOVERY_LOG:
                return refusal(Code.INVALID_LOG_PAGE)
            return log_page(self._log, command)
        if sqe[0] != Admin.IDENTIFY:
            return refusal(Code.INVALID_OPCODE)
        if Identify.decode(sqe).cns != Cns.CONTROLLER:
            return refusal(Code.INVALID_FIELD)
        identify = IdentifyController(
            sn="discovery",
            mn="nvmecopy discovery controller",
            cntlid=self.cntlid,
            ver=DISCOVERY_VERSION,
            cntrltype=_DISCOVERY,
            lpa=_LOG_OFFSETS,
        )
        return Answer(data=bytes(identify))

    def reset(self) -> None:
        """Do nothing, since it has no state."""

    def close(self) -> None:
        """Do nothing, since it holds nothing."""
