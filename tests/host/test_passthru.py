"""What a raw command may destroy, and the buffers that it needs."""

import pytest

from nvmecopy.errors import InputError
from nvmecopy.host.commands.passthru import Effect, check_buffers, effect_of
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.transport.base import Request


@pytest.mark.parametrize(
    ("opcode", "admin", "effect"),
    [
        (0x02, False, Effect()),
        (0x19, False, Effect(True, (2,))),
        (0xC0, False, Effect(True, (2,))),
        (0x06, True, Effect()),
        (0x09, True, Effect(True)),
        (0x80, True, Effect(True, (2,), erases=True)),
        (0x84, True, Effect(True, (ALL_NAMESPACES,), erases=True)),
        (0xC0, True, Effect(True, (ALL_NAMESPACES,))),
    ],
)
def test_an_opcode_that_is_not_known_to_be_harmless_writes(device, opcode, admin, effect):
    assert effect_of(device, Request(bytes(Sqe(opcode=opcode, nsid=2)), admin)) == effect


@pytest.mark.parametrize(
    ("sqe", "data", "metadata"),
    [
        (Sqe(opcode=0x02, nsid=3, cdw12=1), 1024, 16),
        (Sqe(opcode=0x02, nsid=3, cdw12=1 | 1 << 29), 1024, 0),  # PRACT strips the PI
        (Sqe(opcode=0x09, nsid=1, cdw10=2), 48, 0),
        (Sqe(opcode=0x19, nsid=1, cdw12=0x101), 80, 0),
    ],
)
def test_a_buffer_one_byte_short_is_refused(device, sqe, data, metadata):
    request = Request(bytes(sqe), read_length=data, read_metadata_length=metadata)
    check_buffers(device, request)
    with pytest.raises(InputError, match=f"Say -l {data}"):
        check_buffers(device, request._replace(read_length=data - 1))
    if metadata:
        with pytest.raises(InputError, match=f"Say -m {metadata}"):
            check_buffers(device, request._replace(read_metadata_length=metadata - 1))
