"""The simulator passes under any legal profile and scratch size, and the oracle agrees."""

from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from nvmecopy.conform import oracle, rules
from nvmecopy.conform.cases import catalogue, missing_rules, rule_of
from nvmecopy.conform.probe import Probe
from nvmecopy.conform.scratch import survey
from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.guard import GUARDS
from nvmecopy.sim.profiles.model import NamespaceProfile, Profile, Zones
from nvmecopy.sim.state.shared import SimBehavior
from tests.conform.helpers import LIMITS, SMALL, conform, failures, named, opened, warnings

LIMIT_FIELDS = {
    "mssrl": st.sampled_from([1, 2, 3, 9, 200, 65535]),
    "mcl": st.sampled_from([1, 2, 5, 40, 300, 2**32 - 1]),
    "msrc": st.sampled_from([0, 1, 2, 7, 255]),
}


@st.composite
def block_formats(draw, extended_formats, version):
    pi_type = draw(st.integers(0, 3))
    if not pi_type:
        return BlockFormat(draw(st.sampled_from([512, 4096])), draw(st.sampled_from([0, 0, 8])))
    guard = GUARDS[draw(st.sampled_from([16, 32, 64] if extended_formats else [16]))]
    low, high = guard.sts_limits
    return BlockFormat(
        4096 if guard.wide else 512,
        guard.pi_size + draw(st.sampled_from([0, 0, 8])),
        pi_type,
        guard.bits,
        sts=draw(st.sampled_from([low, low + 7, high - 1, high])) if extended_formats else 0,
        pi_first=version < rules.AFTER_1_4 and draw(st.booleans()),
        extended=draw(st.booleans()),
        lbstm=draw(st.sampled_from([2**64 - 1, 0x3C, 0])),
    )


@st.composite
def devices(draw):
    """A profile, and a scratch area in each of its namespaces."""
    version = draw(st.sampled_from([0x1_0400, 0x2_0000, 0x2_0100]))
    formats = tuple(sorted(draw(st.sets(st.integers(0, 3), min_size=1))))
    elbas, namespaces, scratch = draw(st.booleans()), [], []
    for nsid in range(1, draw(st.integers(1, 3)) + 1):
        format, zones = draw(block_formats(elbas, version)), None
        if namespaces and draw(st.booleans()):
            format = namespaces[0].format
        blocks = draw(st.sampled_from([128, 129, 200, 700]))
        slba, spare = draw(st.sampled_from([0, 3, 1000])), draw(st.sampled_from([0, 1, 900]))
        if draw(st.integers(0, 3)) == 3:
            zones = Zones(blocks, capacity=draw(st.sampled_from([32, 50, blocks])), max_active=1)
            slba, blocks, spare = blocks * bool(slba), 2 * blocks, blocks * bool(spare)
        fields = draw(st.fixed_dictionaries({}, optional=LIMIT_FIELDS))
        namespaces.append(
            NamespaceProfile(nsid, slba + blocks + spare, format, zones=zones, fields=fields)
        )
        scratch.append(f"{nsid}:{slba}+{blocks}")
    unit = draw(st.sampled_from([0, 1, 15]))
    profile = Profile(
        version=version,
        formats=formats,
        nvmcsa=max(formats) > 1 or version > 0x2_0000 or draw(st.booleans()),
        elbas=elbas,
        awun=unit,
        awupf=unit,
        mdts=draw(st.sampled_from([0, 2, 7])),
        without=draw(st.sampled_from([(), ("dataset-management", "reservations")])),
        settings=SimBehavior(
            tag_order=draw(st.sampled_from(["big", "little"])),
            fast_pairs=draw(st.sampled_from([None, [], [[1, 1]]])),
        ),
        fields=draw(st.fixed_dictionaries(LIMIT_FIELDS)),
        namespaces=namespaces,
    )
    return profile, scratch


# One example is a whole run, so there are an eighth as many as of other properties, and
# shrinking one would take minutes.
RUNS = settings(max_examples=settings().max_examples // 8, phases=[Phase.explicit, Phase.generate])
TYPES = [BlockFormat(4096, 16, pi_type, 64, sts=8, lbstm=0x3C) for pi_type in (1, 2, 3)]
RICH = Profile(
    awun=1,
    awupf=1,
    fields=LIMITS,
    namespaces=[
        NamespaceProfile(1, 2**33, BlockFormat(4096), fields={"mssrl": 4}),
        *(NamespaceProfile(n, format=f) for n, f in enumerate([BlockFormat(4096), *TYPES], 2)),
        NamespaceProfile(6, format=BlockFormat(4096), zones=Zones()),
        NamespaceProfile(7, csi=Csi.KEY_VALUE),
    ],
)


def cases_of(profile):
    with opened(profile=profile) as device:
        setup = survey(device, [])._replace(disruptive=True, other_host=lambda: device)
    return setup, list(catalogue(setup))


@RUNS
@given(devices())
def test_the_simulator_fails_no_case(drawn):
    profile, scratch = drawn
    with opened(profile=profile) as device:
        report = conform(device, scratch=scratch, count=10, disruptive=True)
    assert failures(report) == {}
    assert report.ok
    assert warnings(report).keys() == (set() if 0 in profile.formats else {"ocp/NVMe-OPT-16"})
    assert len(named(report, "pass")) > 3


@RUNS
@given(devices())
@example((SMALL, []))
@example((RICH, []))
def test_the_oracle_allows_just_what_each_case_allows(drawn):
    setup, cases = cases_of(drawn[0])
    for case in cases:
        made = case.trial
        if not isinstance(made, Probe) or made.cdfe is not None or made.dulbe or made.condition:
            continue
        if made.bad_nsid is not None or case.name.startswith("unwritten"):
            continue
        model = oracle.with_other_readings(setup, made, oracle.predict(setup, made))
        stated = oracle.with_other_readings(setup, made, case.expect)
        allowed = {*stated.statuses, *stated.tolerated, *stated.unclear, *stated.inconclusive}
        modelled = {*model.statuses, *model.tolerated, *model.unclear}
        if {0x183, 0x080, 0x1B8} & (modelled - allowed) or (made.area.zoned and made.overlaps):
            continue  # it does not fit the limits, the namespace or the zone, and is skipped
        assert modelled == allowed - (set(stated.inconclusive) - modelled), case.name


def test_a_device_with_everything_leaves_no_rule_without_a_case():
    assert missing_rules(cases_of(RICH)[1]) == {}


@RUNS
@given(devices())
def test_each_rule_that_has_no_case_is_named_as_untested(drawn):
    cases = cases_of(drawn[0])[1]
    present = {rule_of(case.name) for case in cases}
    absent = {rule for rule in ALL_RULES - present if rule.partition("/")[0] not in present}
    assert {rule for rule in absent if not rule.startswith("identify")} <= missing_rules(
        cases
    ).keys()


ALL_RULES = {rule_of(case.name) for case in cases_of(RICH)[1]}
