"""`copy --from NODE --to NODE`: the job that two namespaces or partitions make, and its report."""

from __future__ import annotations

import sys
from typing import Any

import click

from nvmecopy.cli.commands.copy.options import jobs_from_options
from nvmecopy.cli.framework.target import Target
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.copy.journal import began_before_version_3
from nvmecopy.host.copy.lifecycle import Listener, Run
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.run import prepare_run
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Range
from nvmecopy.plan.protection import for_linux
from nvmecopy.protocol.extent import Extent
from nvmecopy.text.wording import Routine
from nvmecopy.transport.ioctl.nodes import BlockNode, NodePair

# What else could choose blocks, and so reach outside the two nodes.
_EXCLUDED = ("device", "namespace_id", "raw", "slba", "file", "sources", "slbs", "blocks", "snsids")


class NodeCopy:
    """A copy between the Linux nodes of --from and --to, as work for `run_work`."""

    def __init__(self, out: Output, target: Target, values: dict[str, Any]) -> None:
        context = click.get_current_context()
        for param in context.command.params:
            given = context.params.get(param.name or "")
            if param.name in _EXCLUDED and given is not False and given not in (None, ()):
                flag = "DEVICE" if param.name == "device" else param.opts[-1]
                raise InputError(f"--from and --to say which blocks go where. Leave out {flag}.")
        if not (values["from"] and values["to"] and sys.platform == "linux"):
            raise InputError("--from and --to go together, and each takes a Linux device node.")
        self._pair = pair = NodePair(values["from"], values["to"])
        self.target = Target(target.session, pair.device, pair.destination.nsid, target.options)
        self._out = out
        self._values = values
        self._json = dict[str, Any]()
        self._say = out.note if context.params["emit"] else out.line  # not into the script

    def prepare(self, device: Device, options: CopyOptions, listener: Listener) -> Run:
        """Show where the nodes lie, refuse a source that does not fit, and plan the copy."""
        source = self._pair.source
        destination = self._pair.destination
        blocks, source_block = self._measure(device, "from", source)
        room, block = self._measure(device, "to", destination)
        size = blocks.count * source_block
        if size > room.count * block:
            raise InputError(
                f"{destination.name} is smaller than {source.name}: {room.count * block} bytes "
                f"against {size}. Choose a larger destination."
            )
        if size % block:
            raise InputError(
                f"{source.name} does not fill whole {block}-byte blocks of {destination.name}. "
                f"Make it {-size % block} bytes larger."
            )
        where = {"sources": [Range(blocks.slba, blocks.count, nsid=source.nsid)], "slba": room.slba}
        jobs = jobs_from_options(self._out, self._values | where, self.target)
        if not began_before_version_3(options):  # such a copy has passed Type 2 PI through so far
            formats = [device.namespace(node.nsid).format for node in (source, destination)]
            jobs = [for_linux(job, *formats) for job in jobs]
        run = prepare_run(device, jobs, options, listener, claim=self._pair)
        if source_block != block:
            self._out.warn("A partition table or file system may not work with another block size.")
        if source.node.partitions() or destination.node.partitions():
            advice = f"After the copy, run 'blockdev --rereadpt' on NSID {destination.nsid}."
            self._out.note(Routine(advice))
        return run

    def report(self, run: Run, *, dry_run: bool) -> dict[str, Any]:
        return self._json

    def _measure(self, device: Device, side: str, node: BlockNode) -> tuple[Extent, int]:
        """Show and return a node's blocks as the controller counts them, and a block's bytes."""
        namespace = device.block_namespace(node.nsid)
        block = namespace.format.data_size
        extent = node.extent_in(namespace)
        self._say(f"{side.title()} {node.name}: {extent} of namespace {node.nsid}")
        place = {"nsid": node.nsid, "slba": extent.slba, "count": extent.count}
        self._json[side] = {"node": node.name, **place, "block_size": block}
        return extent, block
