"""Layouts as `struct` reads them."""

from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.wire import packer


def test_a_packer_takes_its_places_from_the_layout():
    raw = bytes.fromhex("01000000 02000000 03000400 05000783")
    assert packer(Cqe, "dw1", "cid", "p sf").unpack(raw) == (2, 5, 0x8307)
    assert packer(Cqe, "sqid").pack(4) == bytes.fromhex("00000000 00000000 00000400 00000000")
