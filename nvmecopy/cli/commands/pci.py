"""The `pci` commands, which move a controller between the kernel and user space."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import ask
from nvmecopy.cli.framework.group import Group
from nvmecopy.cli.framework.params import switch
from nvmecopy.cli.render.output import Output
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.pci import binding, sysfs, this_kernel
from nvmecopy.transport.pci.sysfs import PciFunction

pci = Group(
    "pci",
    help="Take a local controller from the kernel, and give it back.\n\n"
    "Current kernels do not let user space enable descriptor formats 2h and 3h. As DEVICE "
    "pci:ADDRESS, a controller is driven by nvmecopy itself, which can. That needs root and an "
    "IOMMU.",
    sections={"Commands": {"list": "pci:list_pci", "bind": "pci:bind", "unbind": "pci:unbind"}},
    examples=[
        "nvmecopy pci bind /dev/nvme1",
        "nvmecopy caps pci:0000:01:00.0",
        "nvmecopy pci unbind pci:0000:01:00.0",
    ],
)


@command("list", example="nvmecopy pci list")
def list_pci(out: Output) -> None:
    """List NVMe controllers, their drivers and IOMMU groups."""
    kernel = this_kernel()
    found = [_describe(kernel, function) for function in sysfs.functions(kernel)]
    out.document({"ok": True, "controllers": found})
    if not found:
        out.line("This machine has no NVMe controller on its PCI bus.")
        return
    keys = ("device", "driver", "iommu_group", "node", "mn")
    out.table(
        ["Device", "Driver", ">Group", "Node", "Model"], ([c[k] for k in keys] for c in found)
    )
    for each in found:
        if each["group_members"]:
            out.line(f"{each['device']} shares its group with {', '.join(each['group_members'])}.")
    if any(each["iommu_group"] is None for each in found):
        out.line("A controller without a group has no IOMMU, and cannot be bound.")


@command("bind", example=["nvmecopy pci bind /dev/nvme1", "nvmecopy pci bind 0000:01:00.0 --yes"])
@click.argument("device")
@switch("--yes", help="Do not ask first.")
def bind(out: Output, device: str, yes: bool) -> None:
    """Take a controller from the kernel, and print its pci: name.

    DEVICE is one of its nodes, or its PCI address. Its namespaces must not be in use. Their nodes
    are gone until 'pci unbind' or the next boot.
    """

    kernel = this_kernel()
    function = sysfs.function_of(kernel, device)

    def confirm() -> None:
        known = _describe(kernel, function)
        which = ""
        if known["node"]:
            which = f" ({known['node']}, {known['mn']}, serial {known['sn']})"
        action = f"This takes {function.name}{which} and all its namespaces from the kernel."
        if not yes:
            ask(action, required=True)

    binding.bind(kernel, function, confirm)
    out.document({"ok": True, **_describe(kernel, function), "failure": None})
    out.verbatim(function.name)
    out.note(f"Give it back with 'nvmecopy pci unbind {function.name}'.")


@command("unbind", example="nvmecopy pci unbind pci:0000:01:00.0")
@click.argument("device")
def unbind(out: Output, device: str) -> None:
    """Give a controller back to the kernel, and print its node.

    The names of its nodes may differ from those before, so it lists the node of each NSID too.
    """

    kernel = this_kernel()
    function = sysfs.function_of(kernel, device)
    node = binding.unbind(kernel, function)
    nodes = binding.namespace_nodes(kernel, function)
    namespaces = [{"nsid": nsid, "node": path} for nsid, path in nodes.items()]
    out.document(
        {"ok": True, **_describe(kernel, function), "namespaces": namespaces, "failure": None}
    )
    out.verbatim(node)
    for line in binding.describe_nodes(kernel, function).splitlines():
        out.note(line)


def _describe(kernel: Kernel, function: PciFunction) -> dict[str, Any]:
    controller = function.controller()
    return {
        "device": function.name,
        "driver": function.driver,
        "iommu_group": function.group,
        "group_members": function.neighbours(),
        "node": str(kernel.dev / controller.name) if controller else None,
        "mn": controller.read("model") if controller else None,
        "sn": controller.read("serial") if controller else None,
    }
