import pytest

from nvmecopy.errors import InputError
from nvmecopy.text.encoding import decode_text, printable
from nvmecopy.text.numbers import parse_number
from nvmecopy.text.wording import describe_bytes


@pytest.mark.parametrize(
    "text", ["43", "4_3", "0x2b", "0X2B", "2Bh", "02bH", "0x00_2b", " 43 ", "43.0", "43.00"]
)
def test_every_spelling_of_a_number(text):
    assert parse_number(text) == 43


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        ("010", "Write 10 for decimal"),
        ("1:30", "base 60"),
        ("1.5", "fraction"),
        ("1.000", "fraction"),
        ("1234567890123456.0", "rounded"),
        ("4KiB", "plain number"),
        ("1e3", "exponent"),
        ("-1", "negative"),
        ("10,000", "underscores"),
        ("2b", "0x2b"),
        ("0o17", "not a number"),
        ("\u0664\u0663", "not a number"),
        ("\u00b2", "not a number"),
        ("", "missing"),
        ("9" * 5000, "too long"),
        (str(1 << 64), "too large"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_doubtful_number_is_refused_with_its_mend(text, mend):
    with pytest.raises(InputError, match=mend):
        parse_number(text)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(encoding, end):
    assert decode_text(f"a:\u00a01{end}b: 2{end}".encode(encoding)) == "a: 1\nb: 2\n"


def test_terminal_escapes_become_visible():
    assert printable("a\x1b[2Jb\x9b\u202e\n") == "a\\x1b[2Jb\\x9b\\u202e\n"


def test_sizes_are_in_binary_units():
    assert [describe_bytes(n) for n in (0, 1023, 87040, 3 << 39)] == [
        "0 B",
        "1023 B",
        "85 KiB",
        "1.5 TiB",
    ]
