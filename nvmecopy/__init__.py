"""Plan, run, decode and test the NVMe Copy command.

The names in `__all__` are the public API. Every submodule is private.
"""

from typing import TYPE_CHECKING

__version__ = "1.2.0"

__all__ = [
    "CopyError",
    "Destination",
    "Device",
    "DeviceError",
    "InputError",
    "Job",
    "NvmeCopyError",
    "Options",
    "Plan",
    "Range",
    "Request",
    "Response",
    "Result",
    "Status",
    "Transport",
    "TransportError",
    "decode",
    "load_jobs",
    "open_device",
    "plan_copy",
    "run_copy",
]

if TYPE_CHECKING:
    from nvmecopy._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        # On demand, so that the command line does not pay for what it does not use.
        if name not in __all__:
            raise AttributeError(f"module 'nvmecopy' has no attribute {name!r}")
        from nvmecopy import _api  # noqa: PLC0415

        return getattr(_api, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
