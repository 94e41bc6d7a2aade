"""Random commands for the differential test: legal ones, and ones with a single fault."""

from typing import NamedTuple

from nvmecopy.protocol.commands.copy import Copy, descriptor_layout
from nvmecopy.protocol.commands.io import BlockCommand, Compare, Read, Verify, Write, WriteZeroes
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.protection.compatibility import incompatibility
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_GUARD, CHECK_REF, PRACT

SEEDED = 96  # blocks with known content: sources below 48, destinations from 56 on
APP_TAG = 0x1234
INACTIVE = 200
FAULTS = ["MSRC", "MSSRL", "MCL", "source range", "destination range", "format", "reserved format"]
FAULTS += ["PRACT", "ELBAT", "EILBRT", "LBAT", "ILBRT"]
CROSS_FAULTS = ["SNSID 0", "inactive SNSID", "pairing", "overlap"]


def first_tag(format, lba):
    """The reference tag that the seeded block at `lba` has."""
    return lba if format.pi_type == 1 else format.advance_tags(0x0A0B0C0D, lba)


class Trial(NamedTuple):
    command: Copy | BlockCommand
    destination: BlockFormat
    fault: str | None
    ranges: tuple = ()
    sources: tuple = ()  # the format of each range's namespace
    blocks: Blocks | None = None

    def window(self):
        """The seeded blocks that the command may change, and one more on each side."""
        if isinstance(self.command, Copy):
            first, count = self.command.sdlba, sum(source.count for source in self.ranges)
        else:
            first, count = self.command.slba, self.command.count
        first = min(max(first - 1, 0), SEEDED - 1)
        return first, min(count + 2, SEEDED - first)


class Trials:
    def __init__(self, rng, namespaces, seeded):
        self.rng, self.namespaces, self.seeded = rng, namespaces, seeded

    def slice(self, nsid, slba, count):
        format = self.namespaces[nsid].format
        sizes = zip(self.seeded[nsid], (format.data_size, format.metadata_size), strict=True)
        return Blocks(*(raw[slba * size : (slba + count) * size] for raw, size in sizes))

    def next(self):
        nsid = self.rng.choice(list(self.namespaces))
        return self.copy(nsid) if self.rng.random() < 0.75 else self.block_command(nsid)

    def checks(self, format):
        allowed = CHECK_GUARD | CHECK_APP | CHECK_REF * (format.pi_type != 3)
        return self.rng.randrange(8) & allowed if format.pi_type else 0

    def masked_app_tag(self):
        """An expected application tag that is right only under its mask."""
        mask = self.rng.randrange(1 << 16) | 0x100
        return APP_TAG ^ self.rng.randrange(1 << 16) & ~mask, mask

    def block_command(self, nsid):
        rng, namespace = self.rng, self.namespaces[nsid]
        format, kind = namespace.format, rng.choice([Read, Write, Compare, Verify, WriteZeroes])
        slba, count = rng.randrange(1, 80), rng.randint(1, 8)
        (lbat, lbatm), prinfo = self.masked_app_tag(), self.checks(format)
        if format.pi_type and kind is WriteZeroes:
            prinfo = PRACT
        elif format.pi_type and kind in (Read, Write):
            prinfo |= rng.choice([0, PRACT])
        fields = {"slba": slba, "nlb": count - 1, "lbat": lbat, "lbatm": lbatm, "prinfo": prinfo}
        command = kind(nsid=nsid, tags=first_tag(format, slba), **fields)
        blocks = self.slice(nsid, slba, count) if kind in (Write, Compare) else None
        fault = rng.choice([None, None, "range", "app tag", "ref tag", "data"])
        if fault == "range":
            end = namespace.size - count + 1
            command = command.replace(slba=end, tags=first_tag(format, end))
        elif fault == "app tag":
            command = command.replace(lbat=lbat ^ 0x100)
        elif fault == "ref tag":
            command = command.replace(tags=command.tags + 1)
        elif fault == "data" and blocks:
            blocks = blocks._replace(data=blocks.data[:-1] + bytes([blocks.data[-1] ^ 1]))
        return Trial(command, format, fault, blocks=blocks)

    def copy(self, nsid):
        rng, format = self.rng, self.namespaces[nsid].format
        cross = rng.random() < 0.6
        fault = rng.choice([*CROSS_FAULTS * cross, *FAULTS]) if rng.random() < 0.55 else None
        snsids = self.choose_sources(nsid, cross, fault)
        sources = tuple(self.namespaces[snsid].format for snsid in snsids)
        prinfor, prinfow = self.prinfo(sources[0], format)
        if any(source.pi_type == 3 for source in sources):
            prinfor &= ~CHECK_REF
        descriptor = 2 * cross + (format.wide or sources[0].wide) ^ (fault == "format")
        ranges = [self.source(descriptor, snsid) for snsid in snsids]
        sdlba = rng.randrange(56, 64)
        lbat, lbatm = self.masked_app_tag()
        command = Copy(nsid=nsid, sdlba=sdlba, nr=len(ranges) - 1, format=descriptor).replace(
            prinfor=prinfor, prinfow=prinfow, lbat=lbat, lbatm=lbatm, fua=rng.random() < 0.2
        )
        if fault:
            command = self.spoil(fault, command, ranges, snsids)
        tags = command.sdlba if format.pi_type == 1 else rng.randrange(1 << 31)
        command = command.replace(tags=tags + (fault == "ILBRT"))
        return Trial(command, format, fault, tuple(ranges), sources)

    def choose_sources(self, nsid, cross, fault):
        rng, formats = self.rng, {n: space.format for n, space in self.namespaces.items()}
        count = {"MSRC": 5, "MCL": 4, "MSSRL": 1}.get(fault) or rng.randint(1, 3)
        if not cross or fault == "overlap":
            return [nsid] * count
        fitting = [n for n in formats if not incompatibility(formats[n], formats[nsid])]
        if fault == "pairing":
            others = (n for n in formats if n not in fitting)
            return [rng.choice([n for n in others if formats[n].wide <= formats[nsid].wide])]
        protected = bool(formats[rng.choice(fitting)].pi_type)
        return rng.choices([n for n in fitting if bool(formats[n].pi_type) == protected], k=count)

    def prinfo(self, source, destination):
        read, write = self.checks(source), self.checks(destination)
        if source.pi_type and destination.pi_type and self.rng.random() < 0.5:
            # Tags that pass through are those of the old place.
            return read, write & ~CHECK_REF
        return read | PRACT * bool(source.pi_type), write | PRACT * bool(destination.pi_type)

    def source(self, descriptor, snsid):
        slba, (elbat, elbatm) = self.rng.randrange(1, 36), self.masked_app_tag()
        return descriptor_layout(descriptor)(
            snsid=snsid if descriptor & 2 else 0,
            slba=slba,
            nlb=self.rng.randrange(4),
            tags=first_tag(self.namespaces[snsid].format, slba),
            elbat=elbat,
            elbatm=elbatm,
        )

    def spoil(self, fault, command, ranges, snsids):
        """The command with this fault; a fault of a range is made in place."""
        rng, index = self.rng, self.rng.randrange(len(ranges))
        victim, source = ranges[index], self.namespaces[snsids[index]]
        total, end = sum(each.count for each in ranges), source.size - victim.nlb
        changes = {
            "MSSRL": {"nlb": source.identify.mssrl},
            "source range": {"slba": end, "tags": first_tag(source.format, end)},
            "ELBAT": {"elbat": victim.elbat ^ 0x100},
            "EILBRT": {"tags": victim.tags + 1},
            "SNSID 0": {"snsid": 0},
            "inactive SNSID": {"snsid": INACTIVE},
        }
        ranges[index] = victim.replace(**changes.get(fault, {}))
        if fault == "MCL":
            ranges[:] = [each.replace(nlb=6) for each in ranges]
        if fault == "overlap":
            del ranges[1:]
            first = ranges[0]
            return command.replace(nr=0, sdlba=max(0, first.slba + rng.randint(-1, 1) * first.nlb))
        protected = bool(self.namespaces[command.nsid].format.pi_type)
        changes = {
            "destination range": {"sdlba": self.namespaces[command.nsid].size - total + 1},
            "reserved format": {"format": rng.randrange(5, 16)},
            "LBAT": {"lbat": command.lbat ^ 0x100},
            "PRACT": {"prinfow": command.prinfow ^ PRACT}
            if protected
            else {"prinfor": command.prinfor & ~PRACT},
        }
        return command.replace(**changes.get(fault, {}))
