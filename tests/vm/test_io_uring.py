"""io_uring on each kernel. inside/ring_checks.py has the bodies."""

import pytest

from tests.vm.helpers import CONTRACT_NAMESPACES, run_contract

# Namespace 1 takes two blocks in a Copy.
NAMESPACES = CONTRACT_NAMESPACES | {1: (32, "mssrl=2,mcl=2,msrc=3")}


@pytest.fixture(scope="module", params=[("old", True), ("new", False), ("latest", True)], ids=str)
def guest(boot, request):
    """Each kernel, two of them with multipath nodes."""
    kernel, multipath = request.param
    with boot(kernel, NAMESPACES, multipath=multipath) as guest:
        yield guest


def test_the_transport_contract_holds_both_ways(guest):
    # The others inject a fault, or need the `submit` that the ioctl lacks.
    assert run_contract(guest, "/run/blk1") >= 16


def test_the_ring_keeps_the_guarantees_of_the_ioctl(guest):
    guest.python("from tests.vm.inside.ring_checks import run_all; run_all()")
