"""Positions and lengths that are given as sizes."""

import io
from dataclasses import replace

import pytest

from nvmecopy.errors import InputError
from nvmecopy.host.copy.journal import digest
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.plan.formats.range_file import read_jobs
from nvmecopy.plan.formats.writer import dump_jobs
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.plan.planner import plan_host
from nvmecopy.plan.units import extent_of
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.identify.namespace import IdentifyNamespace
from nvmecopy.protocol.protection.block_format import BlockFormat

SMALL = Namespace(1, 1 << 32, BlockFormat(), IdentifyNamespace())
LARGE = Namespace(1, 1000, BlockFormat(4096, 64), IdentifyNamespace())
FACTS = Facts({1: SMALL, 2: SMALL._replace(nsid=2, size=5000)})
SIZED = """\
destination: {nsid: 1, slba: 1TiB}
ranges:
  - {slba: 1MiB, count: 0.5KiB}
  - {slba: 7, count: 4MiB}
  - {nsid: 2, slba: 2MiB, count: all}
"""


def read(text, name="a.yaml"):
    return read_jobs(io.BytesIO(text.encode()), name)[0]


@pytest.mark.parametrize(
    ("text", "namespace", "expected"),
    [
        ("0+1MiB", SMALL, (0, 2048)),
        ("0+1MiB", LARGE, (0, 256)),  # metadata does not count
        ("1.5GiB+8", SMALL, (3 << 20, 8)),
        ("1tib+4 Ki", SMALL, (1 << 31, 8)),
        ("1:all", LARGE, (0, 1000)),
        ("8KiB+ALL", LARGE, (2, 998)),
    ],
)
def test_a_size_is_blocks_of_its_namespace(text, namespace, expected):
    assert extent_of(parse_range(text), namespace) == Extent(*expected)


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        ("0+1M", "Write 1MiB"),
        ("1GB+1", "Write 1GiB"),
        ("0+1.500MiB", "Write 1.5000MiB or 1500MiB"),
        ("0+0.1KiB", "whole number of bytes"),
        ("0+6KiB", "4096-byte blocks of namespace 1. Use 4KiB or 8KiB"),
        ("1KiB+1", "Use 4KiB\\."),
        ("0+0MiB", "no blocks"),
        ("0-1MiB", "a start and a length"),
        ("1000+all", "last LBA is 999"),
        ("all+1", "not a number"),
        ("0+99999999TiB", "too large"),
    ],
)
def test_a_doubtful_size_is_refused_with_its_mend(text, mend):
    with pytest.raises(InputError, match=mend):
        extent_of(parse_range(text), LARGE)


def test_sizes_make_the_same_plan_and_journal_as_their_blocks():
    ranges = [Range(2048, 1), Range(7, 8192), Range(4096, 904, nsid=2)]
    jobs = read(SIZED), Job(Destination(1 << 31, nsid=1), ranges)
    sized, plain = (plan_host(job, 1, FACTS, 256) for job in jobs)
    assert sized.job == plain.job
    assert digest([sized]) == digest([plain])


def test_sizes_are_saved_as_they_were_typed():
    assert dump_jobs([read(SIZED)]) == SIZED


def test_a_table_takes_sizes_and_a_spreadsheets_whole_numbers():
    job = read("slba;count\n1 MiB;50.0\n100,00;all\n", "a.csv")
    assert [extent_of(item, LARGE) for item in job.ranges] == [Extent(256, 50), Extent(100, 900)]


def test_a_row_of_sizes_above_the_header_is_not_taken_for_a_title():
    with pytest.raises(InputError, match="line 1: no header"):
        read("1.5 MiB;all\nslba;count\n0;1\n", "a.csv")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("- {slba: 0, count: 1}\n- {slba: 0.25KiB, count: 1}", r"range 1 \(a.yaml, line 2\)"),
        ("- {nsid: 9, slba: 0, count: all}", "no active namespace 9"),
        ("- {slba: 1KiB, last: 9}", "Give 'count' instead"),
        ("- {slba: 0, nlb: 1KiB}", "takes a plain number"),
    ],
)
def test_a_bad_size_in_a_file_names_its_place(text, words):
    with pytest.raises(InputError, match=words):
        plan_host(replace(read(text), destination=Destination(9000)), 1, FACTS, 256)


@pytest.mark.parametrize("flags", ["", "--raw", "--via host"])
def test_copy_takes_sizes(nvmecopy, flags):
    result = nvmecopy(f"copy -n 4 --range 8KiB+64KiB -d 1MiB {flags}")
    assert result.code == 0, result.err
    assert ["0", "4", "2-17", "16", "256-271"] in [line.split() for line in result.out.splitlines()]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f'- {{slba: &s "{" " * 2000}1", count: 1}}\n- {{slba: *s, count: 1}}', "longer than 1024"),
        (f"- {{<<: &m [{'{}, ' * 17}], slba: 0, count: 1}}", "more than 16 mappings"),
    ],
    ids=["value", "merge"],
)
def test_an_alias_cannot_name_something_slow_to_read(text, words):
    with pytest.raises(InputError, match=words):
        read(text)
