"""Controllers that read the proposals in another legal way fail no case."""

import pytest

from nvmecopy.conform import rules
from nvmecopy.protocol.commands.io import BlockCommand, Read, Write, WriteUncorrectable
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.sim.profiles.model import NamespaceProfile, Profile
from nvmecopy.sim.state.shared import SimBehavior
from tests.conform.helpers import (
    LIMITS,
    Wrapper,
    answer,
    conform,
    failures,
    named,
    opened,
    status_of,
    turning,
    warnings,
)

PLAIN, TYPE1, TYPE3 = BlockFormat(), BlockFormat(512, 8, pi_type=1), BlockFormat(512, 8, pi_type=3)
WIDE = BlockFormat(4096, 16, pi_type=1, guard=64)
OLD = {"version": 0x1_0400, "formats": (0,), "nvmcsa": False, "elbas": False}
LEGAL = {}  # name: the controller, its profile, and the readings that its warnings must state


def legal(*formats, warns=(), **changes):
    spaces = [NamespaceProfile(n, size=4096, format=f) for n, f in enumerate(formats, 1)]
    profile = Profile(fields=LIMITS, namespaces=spaces)._replace(**changes)

    def register(controller):
        LEGAL[controller.__name__] = controller, profile, set(warns)
        return controller

    return register


@legal(TYPE1, PLAIN)
class AlwaysChecksType1Tags(Wrapper):
    def __init__(self, inner):
        super().__init__(inner, AlwaysChecksType1Tags.check)

    def execute(self, sqe, *, admin, **rest):
        command = BlockCommand.decode(sqe)
        if not admin and sqe[0] in (1, 2) and command.nsid == 1 and command.tags != command.slba:
            return answer(0x181)
        return super().execute(sqe, admin=admin, **rest)

    def check(self, copy, ranges):
        tags = [(copy.nsid, copy.tags, copy.sdlba)]
        tags += [
            (each.snsid if copy.format else copy.nsid, each.tags, each.slba) for each in ranges
        ]
        wrong = copy.format in (0, 2) and any(n == 1 and (t ^ lba) % 2**32 for n, t, lba in tags)
        return answer(0x181) if wrong else self.copy(copy, ranges)


@legal(PLAIN, TYPE1, warns=[rules.OLD_UNWRITTEN], **OLD)
def follows_tp4065a_to_the_letter(c, copy, ranges):
    if (copy.prinfor ^ copy.prinfow) & pi.PRACT:
        return answer(0x002)
    return turning(c, copy, ranges, 0x287, 0x187)


@legal(PLAIN, warns=[rules.OLD_PRACT], **OLD)
def ignores_pract_without_pi_before_tp4130a(c, copy, ranges):
    return c.copy(copy.replace(prinfor=0, prinfow=0), ranges)


@legal(PLAIN, warns=[rules.UNKNOWN_WIDTH], **OLD)
def checks_the_length_of_the_data_before_the_format(c, copy, ranges):
    return answer(0x00F) if copy.format in (1, 3) else c.copy(copy, ranges)


@legal(PLAIN, PLAIN, settings=SimBehavior(fast_pairs=[]))
def copies_a_block_before_it_gives_up_on_fco(c, copy, ranges):
    reply = c.copy(copy, ranges)
    if status_of(reply) == 0x186:
        index = Cqe.decode(reply.cqe).dw0
        c.copy(copy, [*ranges[:index], ranges[index].replace(fco=False, nlb=0)])
    return reply


@legal(TYPE1, warns=[rules.AFTER_FAILURE])
def leaves_the_last_block_of_a_failed_copy_unreadable(c, copy, ranges):
    reply, total = c.copy(copy, ranges), sum(each.count for each in ranges)
    if status_of(reply) and total > 1 and copy.sdlba + total < 4096:
        c.send(WriteUncorrectable(nsid=copy.nsid, slba=copy.sdlba + total - 1))
    return reply


@legal(PLAIN, warns=[rules.FORMAT_WITHOUT_PI])
def takes_only_narrow_descriptors_without_pi(c, copy, ranges):
    return answer(0x00B) if copy.format in (1, 3) else c.copy(copy, ranges)


@legal(BlockFormat(4096), WIDE, warns=[rules.SOURCE_GUARD])
def wants_the_descriptor_to_fit_each_source(c, copy, ranges):
    unfit = copy.format == 2 and any(each.snsid == 2 for each in ranges)
    return answer(0x00B) if unfit else c.copy(copy, ranges)


@legal(PLAIN, warns=[rules.RAW_NLB])
def compares_the_raw_nlb_with_mssrl(c, copy, ranges):
    if len(ranges) == 1 and ranges[0].nlb == LIMITS["mssrl"]:
        first = ranges[0]
        ranges = [first.replace(nlb=0), first.replace(slba=first.slba + 1, nlb=first.nlb - 1)]
    return c.copy(copy, ranges)


@legal(
    warns=[rules.WHOSE_MSSRL],
    namespaces=[
        NamespaceProfile(1, size=4096),
        NamespaceProfile(2, size=4096, fields={"mssrl": 4}),
    ],
)
def obeys_the_mssrl_of_the_source_too(c, copy, ranges):
    too_long = copy.format == 2 and ranges[0].snsid == 2 and ranges[0].count > 4
    return answer(0x183) if too_long else c.copy(copy, ranges)


@legal(PLAIN, warns=[rules.REFUSED_OVERLAP])
def refuses_every_overlap(c, copy, ranges):
    end = copy.sdlba + sum(each.count for each in ranges)
    shared = any(each.slba < end and copy.sdlba < each.slba + each.count for each in ranges)
    return answer(0x187) if shared and copy.format == 0 else c.copy(copy, ranges)


@legal(TYPE3)
def ignores_ilbrt_on_type_3(c, copy, ranges):
    return c.copy(copy.replace(tags=0) if copy.prinfow & pi.PRACT else copy, ranges)


@legal(TYPE1)
def gives_deallocated_blocks_their_crc(c, copy, ranges):
    reply, hollow = c.copy(copy, ranges), ranges[0].slba == 48
    for lba in range(copy.sdlba, copy.sdlba + 2) if hollow and not status_of(reply) else ():
        block = c.send(Read(nsid=1, slba=lba))
        if block.metadata == b"\xff" * 8:
            (guard,) = pi.guards(TYPE1, Blocks(block.data, block.metadata))
            c.send(Write(nsid=1, slba=lba), block.data, guard.to_bytes(2) + b"\xff" * 6)
    return reply


@legal(PLAIN)
def checks_every_source_before_it_writes(c, copy, ranges):
    beyond = copy.format in (0, 2) and copy.nr <= LIMITS["msrc"] and ranges[-1].slba == 4096
    return answer(0x080) if beyond else c.copy(copy, ranges)


@pytest.mark.parametrize("name", LEGAL)
def test_it_fails_no_case_and_each_warning_states_both_readings(name):
    controller, profile, readings = LEGAL[name]
    wrap = controller if isinstance(controller, type) else lambda inner: Wrapper(inner, controller)
    with opened(wrap, profile) as device:
        report = conform(device, count=5)
    assert failures(report) == {}
    assert {each.readings for each in warnings(report).values()} == readings
    assert len(named(report, "pass")) > 45


def test_the_simulator_obeys_the_mssrl_of_the_destination():
    with opened(profile=LEGAL["obeys_the_mssrl_of_the_source_too"][1]) as device:
        report = conform(device, "source-mssrl", "destination-mssrl")
    assert {each.name: (each.status, each.warning) for each in report.results} == {
        "limit/destination-mssrl/ns1-to-ns2": (0x183, False),
        "limit/source-mssrl/ns2-to-ns1": (0, False),
    }


@pytest.mark.parametrize(
    "format", [TYPE3._replace(sts=8), WIDE._replace(pi_type=3)], ids=["24 bits", "48 bits"]
)
def test_a_type_3_escape_is_as_wide_as_the_reference_tag(format):
    with opened(profile=Profile(namespaces=[NamespaceProfile(1, format=format)])) as device:
        report = conform(device, "-escape/")
    assert [each.status for each in report.results] == [0, 0x282] * 4
    assert report.ok


def test_only_a_drive_from_before_tp4130a_may_call_an_unwritten_block_187h():
    def older(c, copy, ranges):
        return turning(c, copy, ranges, 0x287, 0x187)

    with opened(lambda inner: Wrapper(inner, older)) as device:
        assert list(failures(conform(device, "dulbe/ns1"))) == ["unwritten/dulbe/ns1/0h"]
