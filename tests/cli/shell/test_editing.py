import pytest
from hypothesis import given
from hypothesis import strategies as st
from prompt_toolkit.completion import CompleteEvent
from prompt_toolkit.document import Document

from nvmecopy.cli.shell.editing import ShellCompleter, ShellLexer
from nvmecopy.cli.shell.state import Shell


def offers(line):
    shell = Shell()
    shell.formats = {1: "512", 12: "4096"}
    asked = CompleteEvent(completion_requested=True)
    return [each.text for each in ShellCompleter(shell).get_completions(Document(line), asked)]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("nvmecopy id-", ["id-ctrl", "id-ns"]),
        ("help sim s", ["serve", "show"]),
        ("submit --ver", ["--verbose", "--verify"]),
        ("copy --via=h", ["host"]),
        ("copy -d ", []),
        ("use ", ["1", "12"]),
        ("add ", ["1:", "12:"]),
        ("sim fault bad-g", ["bad-guard"]),
        ("decode sq", ["sqe"]),
        ("load 'a f", [r"a\ folder/"]),
        (r"copy --ranges a\ folder/", [r"a\ folder/it\'s.yaml"]),
        ("connect sim:l", ["sim:lab.img"]),
        ("nonsense ", []),
    ],
)
def test_completion_fits_the_place(line, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a folder").mkdir()
    for name in ("a folder/it's.yaml", "lab.img", "l\x1b[2J"):
        (tmp_path / name).touch()
    assert offers(line) == expected


@given(st.sampled_from(["", "copy ", "load ", "sim "]), st.text(" -='\"\\#~/:\0ané"))
def test_any_line_is_completed_and_highlighted_without_loss(start, rest):
    fragments = ShellLexer().lex_document(Document(start + rest))(0)
    assert "".join(text for _, text in fragments) == start + rest
    assert all(text.isprintable() for text in offers(start + rest))
