"""A transport for DEVICE "logged:FILE": a throwaway simulator that logs each command to FILE."""

import nvmecopy


class LoggedTransport(nvmecopy.Transport):
    real = False
    persistent = False
    nsid = 1

    def __init__(self, device: str, options: nvmecopy.Options) -> None:
        self.name = device
        path = device.partition(":")[2]
        try:
            self._log = open(path, "a")  # noqa: SIM115
        except OSError as error:
            raise nvmecopy.TransportError(f"{path}: {error.strerror}.", sent=False) from error
        self._controller = nvmecopy.open_device("sim:", options=options)

    def execute(self, request: nvmecopy.Request) -> nvmecopy.Response:
        response = self._controller.execute(request)
        queue = "admin" if request.admin else "io"
        self._log.write(f"{queue} {request.sqe[0]:02X}h: {response.status}\n")
        return response

    def close(self) -> None:
        self._controller.close()
        self._log.close()
