"""Whatever the job, limits and path, the destination equals a plain list model's, tags included."""

from hypothesis import given, settings
from hypothesis import strategies as st

from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.sim.profiles.model import NamespaceProfile
from tests.host.helpers import run, simulated
from tests.host.pi_model import fill, protect, protected_formats


@settings(max_examples=settings.default.max_examples * 2)
@given(protected_formats(), st.data())
def test_the_destination_equals_the_model(protected, data):
    def draw(strategy):
        return data.draw(strategy)

    formats = {1: protected, 2: protected._replace(extended=not protected.extended)}
    if protected.pi_only:
        formats[3] = BlockFormat(protected.data_size)
    via = draw(st.sampled_from(["offload", "host"]))
    mode = draw(st.sampled_from(["auto", "auto", "pass", "replace", "keep"]))
    via = "host" if mode == "keep" else via
    nsids = st.sampled_from(list(formats) if mode in ("auto", "replace") else [1, 2])
    nsid, sdlba = draw(nsids), draw(st.integers(30, 60))
    ranges = draw(
        st.lists(
            st.builds(Range, st.integers(0, 11), st.integers(1, 12), nsid=nsids),
            min_size=1,
            max_size=5,
        )
    )
    target = formats[nsid]
    generates = mode == "replace" or (mode == "auto" and target.pi_type == 1)
    app_tag, storage_tag = (0xBEEF, 5 if target.sts else 0) if generates else (None, None)
    # Two below the roll-over, where the user may choose.
    ref_tag = max(target.ref_mask - 1, 0) if generates and target.pi_type > 1 else None
    job = Job(
        Destination(sdlba, nsid=nsid, app_tag=app_tag, storage_tag=storage_tag, ref_tag=ref_tag),
        ranges,
        pi=mode,
    )
    limits = {"mssrl": draw(st.integers(1, 9)), "mcl": draw(st.integers(1, 20))}
    with simulated(
        mdts=5,
        fields=limits | {"msrc": draw(st.integers(0, 3))},
        namespaces=[NamespaceProfile(n, 200, format, 0) for n, format in formats.items()],
    ) as device:
        model = {n: fill(device, n, format) for n, format in formats.items()}
        before = read_blocks(device, device.namespace(nsid), sdlba - 1, 1)
        result = run(device, job, via=via, verify=True, queue_depth=draw(st.sampled_from([1, 3])))

        expected = []
        sources = [(r.nsid, lba) for r in ranges for lba in range(r.slba, r.slba + r.count)]
        for offset, (source, lba) in enumerate(sources):
            block = model[source][lba]
            first = (sdlba if target.pi_type != 3 else 0) if ref_tag is None else ref_tag
            new_ref = first + (offset if target.pi_type != 3 else 0)
            if generates or source == 3:
                block = (*block[:2], app_tag or 0, storage_tag or 0, new_ref)
            elif mode == "keep" and target.pi_type != 3:
                block = (*block[:4], new_ref)
            expected.append(block)
        assert (result.failure, result.verified, result.blocks_copied) == (None, True, len(sources))
        found = read_blocks(device, device.namespace(nsid), sdlba, len(sources))
        assert found.metadata == b"".join(protect(target, *block) for block in expected)
        assert found.data == b"".join(block[0] for block in expected)
        for neighbour in (sdlba - 1, sdlba + len(sources)):
            assert read_blocks(device, device.namespace(nsid), neighbour, 1) == before
        assert device.behavior().cdfe == 0


def test_the_host_converts_pi_and_moves_the_other_metadata():
    source = BlockFormat(4096, 16, 2, pi_first=True)
    target = BlockFormat(4096, 24, 1, 64, 18)
    namespaces = [NamespaceProfile(1, 200, target, 0), NamespaceProfile(2, 200, source, 0)]
    with simulated(namespaces=namespaces) as device:
        blocks = fill(device, 2, source)[3:7]
        assert run(device, Job(Destination(50), [Range(3, 4, nsid=2)]), via="auto", verify=True).ok
        expected = [protect(target, *block[:2], 0, 0, 50 + n) for n, block in enumerate(blocks)]
        assert read_blocks(device, device.namespace(1), 50, 4).metadata == b"".join(expected)
