"""Controllers with one deliberate bug each. Every one wraps the simulator, which stays sound."""

from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.commands.io import Read, Write, WriteUncorrectable
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController, Oncs
from nvmecopy.protocol.protection.pi import CHECK_GUARD, PRACT
from tests.conform.helpers import LIMITS, Wrapper, answer, status_of, turning

BUGS = {}  # name: how to wrap a controller, and the case that must fail


def bug(case):
    def register(on_copy):
        def wrap(inner):
            return Wrapper(inner, on_copy)

        BUGS[on_copy.__name__] = wrap, case
        return wrap

    return register


@bug("mixed/own-after-other/ns2-ns1-to-ns1")
def keeps_the_last_foreign_namespace(c, copy, ranges):
    for n in range(1, len(ranges)):
        if ranges[n].snsid == copy.nsid:
            ranges[n] = ranges[n].replace(snsid=ranges[n - 1].snsid)
    return c.copy(copy, ranges)


@bug("mixed/order/ns1-ns2-to-ns1")
def takes_every_snsid_from_range_0(c, copy, ranges):
    return c.copy(copy, [source.replace(snsid=ranges[0].snsid) for source in ranges])


@bug("overlap/identical/ns1/2h")
def misses_an_exact_overlap(c, copy, ranges):
    return answer() if ranges[0].slba == copy.sdlba else c.copy(copy, ranges)


@bug("overlap/written-later/ns1/2h")
def looks_for_overlaps_range_by_range(c, copy, ranges):
    return c.one_by_one(copy, ranges)


@bug("overlap/just-after/ns1/2h")
def takes_a_neighbour_for_an_overlap(c, copy, ranges):
    touches = ranges[0].slba == copy.sdlba + ranges[0].count
    return answer(0x187) if touches else c.copy(copy, ranges)


@bug("mixed/same-lbas/ns2-to-ns1")
def finds_overlaps_across_namespaces(c, copy, ranges):
    return answer(0x187) if ranges[0].slba == copy.sdlba else c.copy(copy, ranges)


@bug("limit/at-mssrl/ns1/0h")
def allows_one_less_than_mssrl(c, copy, ranges):
    return answer(0x183) if ranges[0].count >= LIMITS["mssrl"] else c.copy(copy, ranges)


@bug("limit/past-mcl/ns1/0h")
def ignores_mcl(c, copy, ranges):
    return c.one_by_one(copy, ranges)


@bug("limit/at-msrc/ns1/0h")
def takes_msrc_for_a_real_count(c, copy, ranges):
    return answer(0x183) if len(ranges) > LIMITS["msrc"] else c.copy(copy, ranges)


@bug("data/order/ns1/0h")
def sorts_the_ranges(c, copy, ranges):
    return c.copy(copy, sorted(ranges, key=lambda source: source.slba))


@bug("data/one-range/ns1/0h")
def writes_one_block_too_many(c, copy, ranges):
    return c.copy(copy, [*ranges[:-1], ranges[-1].replace(nlb=ranges[-1].nlb + 1)])


@bug("data/one-block/ns4/0h")
def flips_the_last_bit(c, copy, ranges):
    reply = c.copy(copy, ranges)
    c.rewrite(copy.nsid, copy.sdlba, lambda data, meta: (data[:-1] + bytes([data[-1] ^ 1]), meta))
    return reply


@bug("data/one-block/ns2/0h")
def moves_the_source(c, copy, ranges):
    reply = c.copy(copy, ranges)
    c.rewrite(copy.nsid, ranges[0].slba, lambda data, meta: (bytes(len(data)), meta))
    return reply


@bug("pi/pass/ns3/0h")
def loses_the_metadata(c, copy, ranges):
    reply = c.copy(copy, ranges)
    c.rewrite(copy.nsid, copy.sdlba, lambda data, meta: (data, bytes(len(meta))))
    return reply


@bug("bounds/source-high/ns1/0h")
def keeps_32_bits_of_slba(c, copy, ranges):
    return c.copy(copy, [source.replace(slba=source.slba % 2**32) for source in ranges])


@bug("bounds/destination-high/ns1/0h")
def keeps_32_bits_of_sdlba(c, copy, ranges):
    return c.copy(copy.replace(sdlba=copy.sdlba % 2**32), ranges)


@bug("format/wrong-guard/ns6/2h")
def names_the_wrong_status_for_a_format(c, copy, ranges):
    return turning(c, copy, ranges, 0x00B, 0x10A)


@bug("cdfe/disabled/ns1/2h")
def ignores_cdfe(c, copy, ranges):
    return c.copy(copy.replace(format=copy.format & 1), ranges)


@bug("cdfe/other-enabled/ns1/2h")
def takes_either_bit_of_cdfe_for_both(c, copy, ranges):
    now = HostBehavior.decode(c.send(GetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT)).data)
    return c.copy(copy.replace(format=copy.format & 1) if now.cdfe else copy, ranges)


@bug("snsid/zero/ns1/2h/range0")
def takes_snsid_0_for_the_destination(c, copy, ranges):
    return c.copy(copy, [source.replace(snsid=source.snsid or copy.nsid) for source in ranges])


@bug("dword0/out-of-range/ns1/0h/range3")
def leaves_dword_0_clear(c, copy, ranges):
    return answer(status_of(c.copy(copy, ranges)))


@bug("dword0/guard/ns3/0h/range1")
def counts_dword_0_from_1(c, copy, ranges):
    cqe = Cqe.decode(c.copy(copy, ranges).cqe)
    return answer(cqe.status.code, cqe.dw0 + 1)


@bug("pi/read-guard/ns3-to-ns1/strip")
def strips_without_checking_the_guard(c, copy, ranges):
    stripping = copy.prinfor & PRACT and not copy.prinfow & PRACT
    return c.copy(copy.replace(prinfor=copy.prinfor & ~CHECK_GUARD) if stripping else copy, ranges)


@bug("pi/write-app-tag/ns3/0h")
def makes_no_write_side_checks(c, copy, ranges):
    return c.copy(copy.replace(prinfow=copy.prinfow & PRACT), ranges)


@bug("pi/read-app-masked/ns3/0h")
def swaps_elbat_and_its_mask(c, copy, ranges):
    return c.copy(copy, [each.replace(elbat=each.elbatm, elbatm=each.elbat) for each in ranges])


@bug("pi/read-storage-tag/ns5/1h")
def swaps_stcr_and_stcw(c, copy, ranges):
    return c.copy(copy.replace(stcr=copy.stcw, stcw=False), ranges)


@bug("pi/replace/ns5/1h")
def restarts_the_reference_tag_in_each_range(c, copy, ranges):
    return c.one_by_one(copy, ranges)


@bug("pi/replace/ns5/3h")
def ignores_cdw2(c, copy, ranges):
    return c.copy(copy.replace(tags=copy.tags % 2**64), ranges)


@bug("pi/read-escape/ns3/0h")
def checks_blocks_that_escape(c, copy, ranges):
    last = c.send(Read(nsid=copy.nsid, slba=ranges[0].slba + ranges[0].nlb)).metadata
    return answer(0x282) if last[2:4] == b"\xff\xff" else c.copy(copy, ranges)


@bug("pair/pract-mismatch/ns8-to-ns3/pract01")
def takes_pract_from_the_write_side(c, copy, ranges):
    return c.copy(copy.replace(prinfor=copy.prinfor & ~PRACT | copy.prinfow & PRACT), ranges)


@bug("pair/incompatible/ns4-to-ns1/pract00")
def writes_before_it_finds_formats_incompatible(c, copy, ranges):
    c.rewrite(copy.nsid, copy.sdlba, lambda data, meta: (bytes(len(data)), meta))
    return c.copy(copy, ranges)


@bug("tags/byte-order")
def checks_no_wide_tags(c, copy, ranges):
    return c.copy(copy.replace(prinfor=0, stcr=False), ranges)


@bug("unwritten/dulbe/ns1/0h")
def ignores_dulbe(c, copy, ranges):
    was = Cqe.decode(c.send(GetFeatures(fid=Feature.ERROR_RECOVERY, nsid=copy.nsid)).cqe).dw0
    c.send(SetFeatures(fid=Feature.ERROR_RECOVERY, nsid=copy.nsid))
    reply = c.copy(copy, ranges)
    c.send(SetFeatures(fid=Feature.ERROR_RECOVERY, nsid=copy.nsid, cdw11=was))
    return reply


@bug("unwritten/content/ns1/0h")
def passes_over_deallocated_blocks(c, copy, ranges):
    empty = not any(c.send(Read(nsid=copy.nsid, slba=ranges[0].slba)).data)
    return answer() if empty else c.copy(copy, ranges)


@bug("fco/only-range/ns2-to-ns1")
def refuses_fco_in_spite_of_nvmafc(c, copy, ranges):
    return answer(0x186) if ranges[0].fco else c.copy(copy, ranges)


@bug("zones/write-pointer/ns7/0h")
def writes_at_the_write_pointer_whatever_sdlba_is(c, copy, ranges):
    return c.copy(copy.replace(sdlba=copy.sdlba & ~1023), ranges)


@bug("counters/smart")
def counts_each_range_as_a_command(c, copy, ranges):
    return c.one_by_one(copy, ranges)


@bug("limit/past-mssrl/ns1/0h")
def ignores_mssrl(c, copy, ranges):
    blocks = [each.replace(slba=each.slba + n, nlb=0) for each in ranges for n in range(each.count)]
    return c.one_by_one(copy, blocks)


@bug("overlap/first-block/ns1/0h")
def copies_nothing_where_ranges_overlap(c, copy, ranges):
    return answer() if abs(ranges[0].slba - copy.sdlba) < 3 else c.copy(copy, ranges)


@bug("dnsid/zero/0h")
def takes_nsid_0_for_1(c, copy, ranges):
    return c.copy(copy.replace(nsid=copy.nsid or 1), ranges)


@bug("bounds/source-at-end/ns1/0h")
def spoils_an_atomic_write_that_fails(c, copy, ranges):
    c.send(WriteUncorrectable(nsid=copy.nsid, slba=copy.sdlba))
    return c.copy(copy, ranges)


@bug("data/one-block/ns7/0h")
def appends_zeros_to_a_zone(c, copy, ranges):
    return c.send(Write(nsid=copy.nsid, slba=copy.sdlba), bytes(4096))


def forgets_nvmcsa(inner):
    def on_reply(sqe, admin, reply):
        if not (admin and sqe[0] == 0x06 and sqe[40] == 1):
            return reply
        identify = IdentifyController.decode(reply.data)
        return reply._replace(data=bytes(identify.replace(oncs=identify.oncs & ~Oncs.NVMCSA)))

    return Wrapper(inner, on_reply=on_reply)


BUGS["forgets_nvmcsa"] = forgets_nvmcsa, "identify/nvmcsa"
