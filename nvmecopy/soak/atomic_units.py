"""Which parts of a Write or a Copy a power cut must leave all old or all new."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate, pairwise

from nvmecopy.protocol.identify.controller import IdentifyController, Oncs
from nvmecopy.protocol.identify.facts import Atomicity
from nvmecopy.soak.operation import Operation, OperationKind
from nvmecopy.soak.space import Space


def atomic_units(
    controller: IdentifyController, space: Space, operation: Operation
) -> Iterator[range]:
    """Yield the atomic parts that have more than one block.

    Without NVMCSA, a Copy may be one write or one for each range (TP4130a, 3.2.2.STBD2), so only
    what is atomic both ways counts. The same holds with several source namespaces, because such a
    Copy is sent again range by range if the controller refuses it. Write Zeroes and Deallocate are
    not held to any unit, as the proposals name none for them.
    """
    if operation.kind not in (OperationKind.WRITE, OperationKind.COPY):
        return
    blocks = operation.blocks
    area, slba = space.locate(blocks.start)
    atomicity = Atomicity.of(controller, area.namespace.identify)
    if atomicity.unit == 1:
        return
    end = slba + len(blocks)
    writes = [(slba, end)]
    nsids = {space.locate(source.start)[0].nsid for source in operation.sources}
    if len(nsids) > 1 or not controller.oncs & Oncs.NVMCSA:
        writes += pairwise(accumulate(map(len, operation.sources), initial=slba))
    tears = {end}
    for first, stop in writes:
        tears.update(at for at in range(first, stop) if atomicity.tear_point(first, stop, at) == at)
    for first, stop in pairwise(sorted(tears)):
        if stop - first > 1:
            yield blocks[first - slba : stop - slba]
