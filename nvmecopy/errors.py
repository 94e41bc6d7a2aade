"""Every error that nvmecopy raises on purpose. The class says whose fault it was."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from nvmecopy.protocol.status import Status


class NvmeCopyError(Exception):
    """An error that nvmecopy reports. Its text names the place and the cause, and gives advice.

    `hint` is advice that a caller who knows more may set or replace. It ends the text.
    """

    exit_code: ClassVar[int] = 1
    hint: str = ""

    @property
    def lost(self) -> bool:
        """Whether a command got no completion, and so may or may not have been carried out."""
        return isinstance(self, TransportError) and self.sent

    def add_context(self, *, before: str = "", after: str = "") -> None:
        """Put sentences around the message, to say what the error means for the work in hand."""
        self.args = (" ".join(filter(None, (before, super().__str__(), after))),)

    def __str__(self) -> str:
        return " ".join(filter(None, (super().__str__(), self.hint)))

    def __reduce__(self) -> tuple[object, ...]:
        # Without `__init__`, whose arguments differ, so that an error can leave a worker process.
        return type(self).__new__, (type(self), *self.args), vars(self)


class DeviceError(NvmeCopyError):
    """The controller completed a command with an error status."""

    def __init__(self, message: str, status: Status, dw0: int = 0) -> None:
        super().__init__(message)
        self.status = status
        self.dw0 = dw0


class InputError(NvmeCopyError, ValueError):
    """Bad input, or a refusal. Nothing was written."""

    exit_code = 2


class TransportError(NvmeCopyError):
    """The device could not be opened, or a command got no completion.

    `sent` is False only when the command certainly never reached the controller.
    """

    exit_code = 3

    def __init__(self, message: str, *, sent: bool = True) -> None:
        super().__init__(message)
        self.sent = sent


def file_error(path: object, action: str, error: OSError) -> InputError:
    """Plain words for a user's file that could not be read or written."""
    advice_by_error = {
        FileNotFoundError: "Check the path.",
        IsADirectoryError: "Name a file, not a folder.",
        PermissionError: "Check its permissions.",
    }
    advice = advice_by_error.get(type(error), "")
    return InputError(f"{path}: cannot {action} it: {error.strerror or error}. {advice}".rstrip())
