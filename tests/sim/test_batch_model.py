"""The store gathers the adjacent writes of a batch, which must not differ for that."""

import random

import pytest

from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import Read, Write, WriteUncorrectable, WriteZeroes
from nvmecopy.sim.profiles.model import NamespaceProfile, Profile
from nvmecopy.sim.subsystem import create_image, open_subsystem
from nvmecopy.sim.summary import summarize
from tests.sim.helpers import PI16, PLAIN, PRACT, REF, Rig

SIZE = 48
FORMATS = (PLAIN, PLAIN, PI16)


def commands(draw):
    """Yield commands of few shapes, which often write where the last one ended."""
    end, nsid = 0, 1
    for _ in range(400):
        if draw.random() < 0.3:
            end, nsid = draw.randrange(SIZE), draw.randint(1, 3)
        slba, nlb = end % (SIZE + 1), draw.randrange(2)
        end += nlb + 1
        kind = draw.choices((Copy, Write, Read, WriteZeroes, WriteUncorrectable), (24, 8, 6, 2, 1))[
            0
        ]
        if kind is Copy:
            start, prinfo = draw.randrange(SIZE + 1), PRACT | draw.choice((0, REF))
            start = max(slba - draw.randrange(4), 0) if draw.random() < 0.2 else start  # overlaps
            snsid, tags = draw.choice((nsid, 1)), start + (draw.random() < 0.2)
            copy = Copy(nsid=nsid, sdlba=slba, format=draw.choice((0, 2)), tags=slba)
            source = SourceRange(snsid=snsid, slba=start, nlb=nlb, tags=tags)
            for step in range(0, draw.choice((1, 1, 6)) * (nlb + 1), nlb + 1):  # a split range
                part = copy.replace(sdlba=slba + step, prinfor=prinfo, prinfow=PRACT)
                yield bytes(part), bytes(source.replace(slba=start + step)), b""
        else:
            slba = draw.randrange(SIZE) if kind is Read else slba
            command = kind(nsid=nsid, slba=slba, nlb=nlb, prinfo=PRACT, tags=slba)
            yield bytes(command), draw.randbytes(1024), b""


@pytest.mark.parametrize("seed", range(4))
def test_a_batch_does_what_its_commands_do_one_by_one(tmp_path, seed):
    namespaces = [NamespaceProfile(n, SIZE, format, 24) for n, format in enumerate(FORMATS, 1)]
    todo, outcomes = list(commands(random.Random(seed))), []
    for size in (1, 64):
        create_image(path := str(tmp_path / f"{size}.img"), Profile(namespaces=namespaces))
        with open_subsystem(path) as subsystem:
            Rig(subsystem).behave(cdfe=0b100)
            controller, done = subsystem.local_controller(), []
            while len(done) < len(todo):
                done += controller.execute_batch(todo[len(done) : len(done) + size])
        with open_subsystem(path) as subsystem:
            controller = subsystem.local_controller()
            reads = [Read(nsid=nsid, slba=lba) for nsid in (1, 2, 3) for lba in range(SIZE)]
            blocks = [controller.execute(bytes(read), admin=False) for read in reads]
            written = [each.written for each in summarize(subsystem, check=True).namespaces]
            smart = Rig(subsystem).log(0x02)
        outcomes.append((done, blocks, written, smart))
    assert outcomes[0] == outcomes[1]
    assert {each.status.code for each in done} >= {0, 0x080, 0x181, 0x187}
