"""Sets of blocks, and the ledger, agree with plain sets of numbers."""

from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.host.copy.overlaps import BlockSet
from nvmecopy.host.copy.result import NamespaceExtent
from nvmecopy.host.progress import Ledger
from nvmecopy.protocol.extent import Extent

extents = st.builds(NamespaceExtent, st.integers(1, 2), st.integers(0, 20), st.integers(1, 8))


def blocks(extents):
    return [(e.nsid, lba) for e in extents for lba in range(e.slba, e.slba + e.count)]


@given(st.lists(extents, max_size=8), extents)
def test_a_set_cuts_an_extent_into_what_it_holds_and_what_it_lacks(added, asked):
    held, model = BlockSet(added), set(blocks(added))
    inside, outside = held.within(asked), held.outside(asked)
    assert blocks(inside) == [block for block in blocks([asked]) if block in model]
    assert blocks(outside) == [block for block in blocks([asked]) if block not in model]
    assert all(part.count for part in inside + outside)


def test_a_ledger_calls_nothing_untouched_that_any_attempt_reached():
    ledger = Ledger(Extent(100, 50), 10, reached=25)
    first, second = ledger.begin(10), ledger.begin(10)
    ledger.end(second, 2)
    ledger.end(first, 10)
    assert ledger.account() == ([Extent(100, 22)], [Extent(122, 3)], [Extent(125, 25)])
    ledger.doubt(5)
    assert ledger.begin(1) == 5
    assert ledger.account() == ([Extent(100, 5)], [Extent(105, 25)], [Extent(130, 20)])
