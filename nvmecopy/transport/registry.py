"""One string selects a transport, which is imported only when it is needed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from importlib import import_module
from typing import NamedTuple

from nvmecopy.errors import InputError, TransportError
from nvmecopy.text.wording import quote, suggest
from nvmecopy.transport.base import KEY_OPTIONS, Options, Transport
from nvmecopy.transport.plugin import PluginTransport

ENTRY_POINT_GROUP = "nvmecopy.transports"


class Scheme(NamedTuple):
    """A built-in transport: how its devices are written, and the function that opens one."""

    prefix: str  # what a completion offers
    module: str  # in this package
    opener: str
    forms: Mapping[str, str]  # each way to write a DEVICE, and what the manual says of it

    def open(self, device: str, options: Options) -> Transport:
        module = import_module(f"nvmecopy.transport.{self.module}")
        transport: Transport = getattr(module, self.opener)(device, options)
        return transport


# A DEVICE without a scheme is the path of a node.
KERNEL_NODES = Scheme(
    "/dev/",
    "ioctl",
    "open_ioctl",
    {"/dev/nvme0n1, /dev/ng0n1, /dev/nvme0": "Linux passthrough. A controller's node needs -n."},
)
SCHEMES = {
    "pci": Scheme(
        "pci:",
        "pci",
        "open_pci",
        {"pci:0000:01:00.0": "A local controller from user space, after 'nvmecopy pci bind'."},
    ),
    "sim": Scheme(
        "sim:",
        "simulator",
        "open_simulator",
        {
            "sim:": "A throwaway simulator. No real device is touched.",
            "sim:PROFILE.yaml": (
                "A throwaway simulator, from a profile or a shipped one, as in sim:spdk."
            ),
            "sim:IMAGE": "A simulator that keeps its state, made by 'nvmecopy sim create'.",
        },
    ),
    "tcp": Scheme(
        "tcp://", "tcp", "open_tcp", {"tcp://HOST[:PORT]/NQN": "NVMe/TCP from user space."}
    ),
}


def open_transport(device: str, options: Options) -> Transport:
    match = re.match(r"([A-Za-z][A-Za-z0-9+.-]+):", device)
    if match is None:
        if any(getattr(options, name) is not None for name in KEY_OPTIONS):
            raise InputError(
                f"{quote(device, 200)} is reached through the kernel, so a key given here would "
                "protect nothing. Give it to 'nvme connect', or use tcp://HOST/NQN."
            )
        return KERNEL_NODES.open(device, options)
    scheme = match[1].lower()
    if scheme in SCHEMES:
        return SCHEMES[scheme].open(device, options)
    return _open_plugin(scheme, device, options)


def _open_plugin(scheme: str, device: str, options: Options) -> Transport:
    from importlib.metadata import entry_points  # noqa: PLC0415 (start-up time)

    plugins = entry_points(group=ENTRY_POINT_GROUP)
    if scheme not in plugins.names:
        advice = suggest(scheme, [*SCHEMES, *sorted(plugins.names)])
        raise InputError(f"{quote(device)}: no transport has the scheme '{scheme}'. {advice}")
    try:
        opener = plugins[scheme].load()
    except (ImportError, AttributeError) as error:
        raise TransportError(
            f"The '{scheme}' transport cannot be loaded: {error}. Reinstall its package.",
            sent=False,
        ) from error
    return PluginTransport(opener(device, options))
