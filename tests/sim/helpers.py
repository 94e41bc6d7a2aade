"""A host for the simulator's tests that sends exactly what it is told."""

import random
import struct

from nvmecopy.host.blocks.io import read_blocks, send
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import GetLogPage, SetFeatures
from nvmecopy.protocol.commands.copy import Copy, descriptor_layout
from nvmecopy.protocol.commands.io import DatasetManagement, DatasetRange, Read, Write
from nvmecopy.protocol.commands.management import NamespaceManagement
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile, Profile
from nvmecopy.sim.storage.media import pattern
from nvmecopy.sim.subsystem import Subsystem
from nvmecopy.transport.simulator import SimulatorTransport

PLAIN = BlockFormat(512)
PI16 = BlockFormat(512, 8, pi_type=1)
# Smaller blocks than a profile allows these guards, so that one PLAIN pairs with them all.
PI32 = BlockFormat(512, 16, pi_type=2, guard=32, sts=32)
PI64 = BlockFormat(512, 16, pi_type=1, guard=64, sts=18)
GUARD, APP, REF, PRACT = 4, 2, 1, 8


class Rig(Device):
    """Methods return the status code, unless they say otherwise."""

    def __init__(self, subsystem, controller=None):
        self.subsystem = subsystem
        super().__init__(SimulatorTransport(controller or subsystem.local_controller()))

    @classmethod
    def of(cls, *namespaces, **profile):
        """Namespaces from 1, each a BlockFormat or the fields of its profile. CDFE is set."""
        made = [
            NamespaceProfile(nsid, **(each if isinstance(each, dict) else {"format": each}))
            for nsid, each in enumerate(namespaces, 1)
        ]
        rig = cls(Subsystem.throwaway(Profile(**profile, **({"namespaces": made} if made else {}))))
        rig.behave(cdfe=0b1100)
        return rig

    def another_host(self, name):
        controller = self.subsystem.connect(name.encode().ljust(16, b"."), nqn="nqn.2024-01.test:x")
        return Rig(self.subsystem, controller)

    def behave(self, **fields):
        self.set_behavior(self.behavior().replace(**fields))
        self.forget()

    def status(self, command, data=b"", read=0):
        return self.send(command, data, read=read).status.code

    def set_feature(self, fid, value, nsid=0):
        return self.status(SetFeatures(fid=fid, cdw11=value, nsid=nsid))

    def inject(self, kind, **fields):
        self.subsystem.inject(Fault(kind, **fields))

    def submit(self, ranges, tag_order="big", **fields):
        """The response to a Copy. A range is (slba, count), with a dict of more fields or not."""
        command = Copy(**{"nsid": 1, "sdlba": 5000, "nr": len(ranges) - 1} | fields)
        layout = descriptor_layout(command.format, tag_order)
        data = b"".join(
            bytes(layout(slba=slba, nlb=count - 1, **(more[0] if more else {})))
            for slba, count, *more in ranges
        )
        return self.send(command, data)

    def copy(self, *ranges, **fields):
        """The status code and Dword 0."""
        response = self.submit(ranges, **fields)
        return response.status.code, response.dw0

    def io(self, kind, nsid, slba, count=1, blocks=None, **fields):
        command = kind(nsid=nsid, slba=slba, nlb=count - 1, **fields)
        return send(self, self.namespace(nsid), command, blocks)[0].status.code

    def read(self, nsid, slba, count=1, **fields):
        return self.io(Read, nsid, slba, count, **fields)

    def write(self, nsid, slba, blocks, kind=Write, **fields):
        count = len(blocks.data) // self.namespace(nsid).format.data_size
        return self.io(kind, nsid, slba, count, blocks, **fields)

    def deallocate(self, nsid, *ranges):
        data = b"".join(bytes(DatasetRange(slba=slba, llb=count)) for slba, count in ranges)
        return self.status(DatasetManagement(nsid=nsid, nr=len(ranges) - 1, ad=True), data)

    def blocks(self, nsid, slba, count=1):
        return read_blocks(self, self.namespace(nsid), slba, count)

    def data(self, nsid, slba, count=1):
        return self.blocks(nsid, slba, count).data

    def pi(self, nsid, slba, count=1):
        return pi.unpack(self.namespace(nsid).format, self.blocks(nsid, slba, count).metadata)

    def written(self, nsid, slba, count):
        """A character for each block: # if it holds anything but zeros, else a dot."""
        size, data = self.namespace(nsid).format.data_size, self.data(nsid, slba, count)
        return "".join(".#"[any(data[at : at + size])] for at in range(0, len(data), size))

    def log(self, lid, size=512, **fields):
        command = GetLogPage(**{"nsid": 0xFFFF_FFFF, "lid": lid, "numd": size // 4 - 1} | fields)
        return self.require(command, read=size).data


def source(nsid, slba, count):
    """The data of the pattern, in blocks of 512 bytes."""
    return pattern(nsid, PLAIN, slba, count).data


def noise(format, count, *, seed=0, tags=0, app_tag=0):
    """Blocks of random data and metadata, with sound PI."""
    draw = random.Random(seed).randbytes
    blocks = Blocks(draw(count * format.data_size), draw(count * format.metadata_size))
    if format.pi_type:
        return Blocks(blocks.data, pi.generate(format, blocks, tags, app_tag))
    return blocks


def number(raw, offset, size):
    """A field at the place that the specification gives, read without our own layouts."""
    return int.from_bytes(raw[offset : offset + size], "little")


def create(rig, size=1024, flbas=0, dps=0, lbstm=0, capacity=None, csi=0):
    data = bytearray(4096)
    struct.pack_into("<QQ", data, 0, size, size if capacity is None else capacity)
    data[26], data[29], data[384:392] = flbas, dps, lbstm.to_bytes(8, "little")
    response = rig.send(NamespaceManagement(csi=csi), bytes(data))
    return response.status.code, response.dw0
