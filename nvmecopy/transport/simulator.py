"""The built-in simulator as a transport."""

from __future__ import annotations

from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.status import Code, Status
from nvmecopy.sim.controller import Controller
from nvmecopy.sim.subsystem import Subsystem, open_subsystem
from nvmecopy.transport.base import Options, Request, Response, Traits, Transport

_DEFAULT_TIMEOUT = 30.0  # seconds, as Linux has for I/O
_SHORT_BUFFER = Status(Code.DATA_SGL_LENGTH, dnr=True)


class SimulatorTransport(Transport):
    """A transport to a simulated controller. Given its `subsystem`, it closes that too."""

    nsid = 1

    def __init__(
        self,
        controller: Controller,
        subsystem: Subsystem | None = None,
        name: str = "sim:",
        timeout: float | None = None,
    ) -> None:
        self.controller = controller
        self.subsystem = subsystem
        self.name = name
        self.traits = Traits(
            real=False,
            persistent=subsystem is not None and subsystem.persistent,
            max_depth=64,
            lies=controller.lies,
            backing_files=subsystem.backing_files if subsystem else (),
        )
        self._timeout = timeout or _DEFAULT_TIMEOUT

    def execute(self, request: Request) -> Response:
        reply = self.controller.execute(
            request.sqe,
            admin=request.admin,
            data=request.data,
            metadata=request.metadata,
            timeout=self._timeout,
        )
        cqe = Cqe.decode(reply.cqe)
        status = cqe.status
        if not status.ok:
            return Response(status, cqe.dw0, cqe.dw1, cqe=reply.cqe)
        size = request.read_length
        extra = request.read_metadata_length
        if len(reply.data) > size:
            return Response(
                _SHORT_BUFFER, 0, 0, cqe=bytes(Cqe(cid=cqe.cid, sf=_SHORT_BUFFER.field))
            )
        # As with DMA, what the controller does not fill stays as the host allocated it.
        data = reply.data.ljust(size, b"\0")
        metadata = reply.metadata[:extra].ljust(extra, b"\0")
        return Response(status, cqe.dw0, cqe.dw1, data, metadata, reply.cqe)

    def close(self) -> None:
        self.controller.close()
        if self.subsystem:
            self.subsystem.close()


def open_simulator(device: str, options: Options) -> Transport:
    """Open a DEVICE that starts with "sim:"."""
    name = device.partition(":")[2]
    subsystem = open_subsystem(name)
    try:
        return SimulatorTransport(
            subsystem.local_controller(), subsystem, f"sim:{name}", options.timeout
        )
    except BaseException:
        subsystem.close()
        raise
