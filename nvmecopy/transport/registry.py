"""One string selects a transport, which is imported only when it is needed."""

from __future__ import annotations

import re

from nvmecopy.errors import InputError, TransportError
from nvmecopy.text.wording import quote, suggest
from nvmecopy.transport.base import KEY_OPTIONS, Options, Transport

ENTRY_POINT_GROUP = "nvmecopy.transports"


def open_transport(device: str, options: Options) -> Transport:
    scheme = re.match(r"([A-Za-z][A-Za-z0-9+.-]+):", device)
    if scheme is None:
        if any(getattr(options, name) is not None for name in KEY_OPTIONS):
            raise InputError(
                f"{quote(device, 200)} is reached through the kernel, so a key given here would "
                "protect nothing. Give it to 'nvme connect', or use tcp://HOST/NQN."
            )
        from nvmecopy.transport.ioctl import open_ioctl  # noqa: PLC0415 (start-up time)

        return open_ioctl(device, options)
    name = scheme[1].lower()
    if name == "sim":
        from nvmecopy.transport.simulator import open_simulator  # noqa: PLC0415 (start-up time)

        return open_simulator(device, options)
    if name == "tcp":
        from nvmecopy.transport.tcp import open_tcp  # noqa: PLC0415 (start-up time)

        return open_tcp(device, options)
    if name == "pci":
        from nvmecopy.transport.pci import open_pci  # noqa: PLC0415 (start-up time)

        return open_pci(device, options)
    return _open_plugin(name, device, options)


def _open_plugin(scheme: str, device: str, options: Options) -> Transport:
    from importlib.metadata import entry_points  # noqa: PLC0415 (start-up time)

    from nvmecopy.transport.plugin import PluginTransport  # noqa: PLC0415

    plugins = entry_points(group=ENTRY_POINT_GROUP)
    if scheme not in plugins.names:
        mend = suggest(scheme, ["pci", "sim", "tcp", *sorted(plugins.names)])
        raise InputError(f"{quote(device)}: no transport has the scheme '{scheme}'. {mend}")
    try:
        opener = plugins[scheme].load()
    except (ImportError, AttributeError) as error:
        raise TransportError(
            f"The '{scheme}' transport cannot be loaded: {error}. Reinstall its package.",
            sent=False,
        ) from error
    return PluginTransport(opener(device, options))
