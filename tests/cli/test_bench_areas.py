"""The halves of a scratch area, between which `bench` copies."""

import pytest

from nvmecopy.bench.points import choose_areas, points
from nvmecopy.plan.job import Range
from nvmecopy.plan.plan import Via


@pytest.mark.parametrize("count", [16, 17, 24, 31, 32, 1007, 1023])
def test_both_halves_lie_within_the_area(device, count):
    areas = choose_areas(device, [Range(1000, count, nsid=1)])
    (point,) = points(areas, [1], [1], [1], [Via.OFFLOAD])
    assert (point.source.slba, point.source.end) == (1000, point.destination.slba)
    assert 1000 + count - 16 < point.destination.end <= 1000 + count
