import io

import pytest
import yaml
from jsonschema import Draft7Validator

from nvmecopy.cli.manual.man_ranges import CSV_EXAMPLE, YAML_EXAMPLE
from nvmecopy.errors import InputError
from nvmecopy.plan.formats.range_file import read_jobs
from nvmecopy.plan.formats.schema import json_schema
from nvmecopy.plan.job import DESTINATION_WIDTHS, JOB_WIDTHS, TAG_WIDTHS
from tests.helpers import ROOT

VALIDATOR = Draft7Validator(json_schema())
ONE = "ranges: [{slba: 0, count: 1}]\n"


def verdicts(text):
    """The schema's and the reader's."""
    valid = all(map(VALIDATOR.is_valid, yaml.safe_load_all(text)))
    try:
        return valid, bool(read_jobs(io.BytesIO(text.encode()), "a.yaml"))
    except InputError:
        return valid, False


def test_the_schema_is_a_schema():
    Draft7Validator.check_schema(json_schema())


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.yaml")), ids=lambda path: path.name)
def test_the_examples_are_valid(path):
    assert verdicts(path.read_text()) == (True, True)


@pytest.mark.parametrize(
    "text",
    [
        YAML_EXAMPLE,
        "- {slba: 2Bh, nlb: 0}",
        "- {slba: 1.5GiB, count: all}",
        "{destination: {slba: 1 TiB}, ranges: [{slba: 50.0, count: 4KiB}]}",
        "- {slba: '10_000', last: '0xFFFF', fco: 'yes'}",
        '{"ranges": [{"slba": 0, "count": 1}], "pi": "keep", "fua": true, "stcr": 0}',
    ],
)
def test_both_accept(text):
    assert verdicts(text) == (True, True)


@pytest.mark.parametrize(
    "text",
    [
        "just words",
        "[]",
        "ranges: []",
        "destination: {slba: 1}",
        "ranges: {slba: 0, count: 1}",
        "- {count: 1}",
        "- {slba: 0}",
        "- {slba: 0, count: 0}",
        "- {slba: 0, count: 1, nlb: 0}",
        "- {slba: 0, blocks: 1}",
        "- {slba: -1, count: 1}",
        "- {slba: 1.5, count: 1}",
        "- {slba: '010', count: 1}",
        "- {slba: 2b, count: 1}",
        "- {slba: 1GB, count: 1}",
        "- {slba: all, count: 1}",
        "- {slba: 0, last: 1MiB}",
        "- {slba: true, count: 1}",
        "- {slba: 0, count: 1, fco: maybe}",
        ONE + "device: /dev/nvme0n1",
        ONE + "pi: strip",
        ONE + "destination: 5",
        ONE + "destination: {slba: 5, count: 1}",
    ],
)
def test_both_refuse(text):
    assert verdicts(text) == (False, False)


@pytest.mark.parametrize(
    ("template", "widths"),
    [
        (ONE + "%s: %d", JOB_WIDTHS),
        (ONE + "destination: {%s: %d}", DESTINATION_WIDTHS),
        ("- {slba: 0, count: 1, %s: %d}", {"nsid": 32, **TAG_WIDTHS}),
    ],
)
def test_both_draw_each_limit_in_the_same_place(template, widths):
    for key, bits in widths.items():
        assert verdicts(template % (key, (1 << bits) - 1)) == (True, True), key
        assert verdicts(template % (key, 1 << bits)) == (False, False), key


def test_the_man_pages_table_is_a_range_file():
    assert len(read_jobs(io.BytesIO(CSV_EXAMPLE.encode()), "a.csv")[0].ranges) == 2
