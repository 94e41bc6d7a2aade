import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.errors import InputError
from nvmecopy.plan.formats import range_file
from nvmecopy.plan.formats.range_file import load_jobs, read_jobs
from nvmecopy.plan.formats.writer import dump_jobs
from nvmecopy.plan.job import Destination, Job, Range

SAMPLE = """\
destination: {nsid: 1, slba: 10001}   # a comment
ranges:
  - {slba: 101, count: 50}
  - {slba: 2300, last: 2399}
  - {nsid: 2, slba: 0x14b, nlb: 9, fco: true}
"""
RANGES = [Range(101, 50), Range(2300, 100), Range(331, 10, nsid=2, fco=True)]
JOB = Job(Destination(10001, nsid=1), RANGES)
TABLE = "nsid,slba,count,fco\n,101,50,\n,2300,100,\n2,14Bh,10,TRUE\n"


def read(content, name="r.yaml"):
    return read_jobs(io.BytesIO(content.encode() if isinstance(content, str) else content), name)


def refusal(content, name="r.yaml"):
    with pytest.raises(InputError) as caught:
        read(content, name)
    return str(caught.value)


def test_the_three_ways_to_give_a_length():
    (job,) = read(SAMPLE)
    assert job == JOB
    assert job.place(2) == "range 2 (r.yaml, line 5)"


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.replace("\n", "\r\n").encode("utf-16"),
        SAMPLE.encode("utf-16-be"),
        SAMPLE.replace("comment", "r\xe9sum\xe9 \u2026 x").encode("cp1252"),
        SAMPLE.replace("comment", "\u2028fua: true"),
        SAMPLE.upper(),
        SAMPLE.replace("a comment", "nsid, slba, count"),
        SAMPLE.replace("101", "'101'"),
        f"---\n{SAMPLE}...\n---\n",
    ],
    ids=range(9),
)
def test_a_file_reads_the_same_however_it_was_saved(content):
    assert read(content) == [JOB]


def test_every_key_survives_writing_and_reading():
    tags = {"ref_tag": 1 << 70, "storage_tag": 2, "app_tag": 0, "app_tag_mask": 4, "cetype": 5}
    first = Job(
        Destination(7, nsid=8, cev=6, **tags),
        [Range(9, 10, nsid=11, fco=True, cev=12, **tags), Range(0, 1)],
        format=0,
        prinfor=13,
        prinfow=0,
        stcr=True,
        stcw=False,
        dtype=1,
        fua=True,
        limited_retry=True,
        dspec=14,
    )
    second = Job(Destination(), [Range(1, 2)], pi="pass")
    assert read(dump_jobs([first, second])) == [first, second]


def test_anchors_and_merges_are_followed():
    (job,) = read("ranges:\n- &a {slba: 1, count: &n 2}\n- *a\n- {<<: *a, slba: *n}\n")
    assert job.ranges == [Range(1, 2), Range(1, 2), Range(2, 2)]


@pytest.mark.parametrize(
    ("item", "words"),
    [
        ("{slba: 010, count: 1}", ["slba", "octal", "Write 10"]),
        ("{slba: 1:30, count: 1}", ["slba", "base 60"]),
        ("{slba: 1.5, count: 1}", ["fraction"]),
        ("{slba: -1, count: 1}", ["negative"]),
        ("{slba: 1, slba: 2, count: 1}", ["already on line 3"]),
        ("{slba: 1, SLBA: 2, count: 1}", ["already on line 3"]),
        ("{slba: 1, cuont: 1}", ["Did you mean 'count'"]),
        ("{slba: 1, blocks: 1}", ["0's based", "'count'", "'nlb'"]),
        ("{slba: 1, count: 0}", ["not 0's based"]),
        ("{slba: 5, last: 4}", ["before slba 5"]),
        ("{slba: 1}", ["no length"]),
        ("{slba: 1, count: 1, nlb: 0}", ["more than one length"]),
        ("{count: 1}", ["no 'slba'"]),
        ("{slba: 1,000, count: 1}", ["10_000"]),
        ("{slba: , count: 1}", ["missing"]),
        ("{slba: [1], count: 1}", ["one value"]),
        ("{slba: true, count: 1}", ["not a number"]),
        ("{slba: 1, count: 1, fco: maybe}", ["neither true nor false"]),
        ("{slba: 1, count: 1, app_tag: 0x10000}", ["too large"]),
        ("{slba: 0, nlb: 0xffffffffffffffff}", ["longer than any namespace"]),
        ("{slba: !!python/object:os.system 1, count: 1}", ["tag"]),
        ("{slba: *nowhere, count: 1}", ["*nowhere"]),
        ("101+50", ["keys and values"]),
        ("{slba: 1, count: 1}}", ["not valid YAML"]),
        ("{slba: 1, count: \x07}", ["control character"]),
    ],
)
def test_a_doubtful_range_is_refused_with_file_line_and_mend(item, words):
    message = refusal(f"destination: {{slba: 9}}\nranges:\n  - {item}\n")
    assert message.startswith("r.yaml, line 3: ")
    assert [word for word in words if word not in message] == []


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("# nothing\n", "empty"),
        ("hello", "not a range file"),
        ("destination: {slba: 1}", "'ranges' is missing"),
        ("ranges: []", "empty"),
        (f"```yaml\n{SAMPLE}```", "Remove the ``` lines"),
        ('// moves\n{\n"ranges": []}', "a comment starts with #"),
        ("ranges:", "takes a list"),
        ("ranges:\n\t- {slba: 1, count: 1}", "not tabs"),
        (SAMPLE + "device: /dev/nvme0n1", "never names the device"),
        (SAMPLE + SAMPLE, "line 6: the key 'destination' is already on line 1"),
        (SAMPLE + "pi: past", "Did you mean 'pass'"),
        (SAMPLE.replace("10001", "1, count: 5"), "as long as the ranges"),
        (b"\x7fELF\2\1\1\0\0\0", "not text"),
        ("ranges: " + "[" * 20 + "]" * 20, "nest more than"),
        ("ranges: " + "[" * 100_000, "nest"),
    ],
    ids=range(16),
)
def test_a_wrong_file_is_refused(content, words):
    assert words in refusal(content)


def test_an_alias_bomb_is_never_expanded():
    levels = [f"&a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 60)]
    assert "keys and values" in refusal(f"ranges: &all [&a0 [x], {', '.join(levels)}]")


def test_a_list_that_many_copies_share_is_read_once():
    first = f"ranges: &r [&a {{slba: 1, count: 1}}{', *a' * 1999}]\n"
    one, two = read(first + "---\nranges: *r\n")
    assert one.ranges is two.ranges
    assert "more than 10000000 ranges" in refusal(first + "---\nranges: *r\n" * 5000)


def test_stated_limits_are_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(range_file, "MAX_RANGES", 5)
    assert "ranges. Split the file" in refusal(f"{SAMPLE}---\n{SAMPLE}")
    monkeypatch.setattr(range_file, "MAX_BYTES", 5000)
    assert "larger than" in refusal(SAMPLE + "#" * 5000)
    with pytest.raises(InputError, match="Check the path"):
        load_jobs(tmp_path / "absent.yaml")


@pytest.mark.parametrize("indent", [None, "\t", 2])
def test_json_is_a_document_or_a_bare_list(indent):
    ranges = [{"slba": 101, "count": 50}, {"slba": "0x8fc", "last": 2399}]
    ranges.append({"nsid": 2, "slba": 331, "nlb": 9, "fco": True})
    whole = {"destination": {"nsid": 1, "slba": 10001}, "ranges": ranges}
    assert read(json.dumps(whole, indent=indent, separators=(",", ":")), "r.json") == [JOB]
    assert read(json.dumps(ranges, indent=indent), "r.json") == [Job(Destination(), RANGES)]


@pytest.mark.parametrize("name", ["r.csv", "standard input"])
@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.replace(",", "\t").encode("utf-16"),
        "sep=;\r\n" + TABLE.upper().replace(",", ";"),
        "Extents to move,,,\n\n" + TABLE + ",,,\n# done\n",
        TABLE.replace(",", ", ").replace("101", '"101"'),
        TABLE.replace("\n", ",,\n"),
        "```csv\n" + TABLE.replace("\n", ",Notes\n") + "```\n",
        "Source ranges,,\nSaved,2024\n# nsid: 5\n" + TABLE,
        TABLE.replace("\n", ',"two\nlines"\n').replace('"two\nlines"', "note", 1),
    ],
    ids=range(9),
)
def test_tables_as_spreadsheets_save_them(content, name):
    assert read(content, name) == [Job(Destination(), RANGES)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("101,50\n", "line 1: no header"),
        ("101,50\nslba,count\n1,2\n", "line 1: no header"),
        ("slba,blocks\n1,2\n", "line 1: unknown key 'blocks'"),
        ("slba,count,count\n1,2,3\n", "two 'count' columns"),
        ("slba,count\n#N/A,2\n3,4\n", "line 2: slba: '#N/A' is not a number"),
        ("slba,count\n", "no range follows"),
        ("slba,count\n1,2\n2,300,5\n", "line 3: '5' stands in column 3"),
        ("slba,count,nsid\n1,2\n", "line 2: it has 2 of the header's 3 columns"),
        ("slba;count\n1.000;2\n", "line 2: slba: '1.000' is a fraction"),
        ("slba,count\n1.23457E+11,2\n", "may have been rounded"),
        ('slba,count\n"1,2\n', "quotation marks"),
        ("boot,1,2\nnote,slba,count\nswap,3,4\n", "line 1: no header"),
        ("Moves\n,1,2\nnsid,slba,count\n2,3,4\n", "line 2: no header"),
        ("nsid,2\nslba,count\n1,2\n", "line 1: a table has no settings"),
        (SAMPLE + TABLE, "line 1: a table has no settings"),
        ("note,slba,count\n# 1,1,2\nb,3,4\n", "line 2: this could be a comment or a range"),
        ('slba,count,note\n1,2,"\n3,4,"\n', "line 2: a quotation mark here swallows"),
        ('slba,count\n# a, "b\n3,4\n# c"\n5,6\n', "line 2: a quotation mark here swallows"),
        ("slba,count,note\n2,300,50,\n", "line 2: it has 4 cells for the header's 3"),
        pytest.param("slba,count\n1,2" + "," * 70_000, "line 2: it is longer", id="long"),
    ],
)
def test_a_doubtful_table_is_refused(content, words):
    assert words in refusal(content, "r.csv")


@given(st.sampled_from([SAMPLE, TABLE]), st.data())
def test_a_damaged_file_is_read_or_refused_and_never_crashes(sample, data):
    at = data.draw(st.integers(0, len(sample)))
    noise = data.draw(st.text("{}[]:,-?&*!|>'\"#%@ \n\t0x\\\u00e9", max_size=4))
    try:
        jobs = read(sample[:at] + noise + sample[at + data.draw(st.integers(0, 3)) :])
    except InputError as error:
        assert str(error).startswith("r.yaml")
    else:
        assert all(item.count > 0 for job in jobs for item in job.ranges)
