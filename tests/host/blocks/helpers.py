"""Devices and files for tests of the block operations."""

import io
import random
from contextlib import ExitStack

from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.blocks.options import BlockOptions
from nvmecopy.host.blocks.payload import Sizes
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.host.device import Device
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.tags import GivenTags, sound_pi
from tests.traits import set_traits

DATA = random.Random(2).randbytes(64 << 10)


def open_profile(folder, text, nsid=1):
    (folder / "profile.yaml").write_text(text)
    return Device.open(f"sim:{folder / 'profile.yaml'}", nsid)


def given(slba=0, count=None, **more):
    return BlockOptions(slba, Sizes(count), **more)


def file_of(content):
    return InputFile("input", io.BytesIO(content), ExitStack())


def bad_pi(device, slba, count):
    """The failed checks of the blocks as they are stored. None may be escaped."""
    namespace = device.namespace()
    format, blocks = namespace.format, read_blocks(device, namespace, slba, count)
    assert not pi.count_escapes(format, blocks.metadata)
    return list(pi.mismatches(format, blocks, sound_pi(format, GivenTags(), slba)))


def complete_backwards(device):
    """Has the newest command in flight end first. Returns a list of the depths that were seen."""
    transport, waiting, depths = device.transport, [], []

    def reap(seconds):
        depths.append(len(waiting))
        return [(number, transport.execute(request)) for number, request in [waiting.pop()]]

    set_traits(transport, can_submit=True)
    transport.submit = waiting.extend
    transport.reap = reap
    return depths
