"""Reads the examples of a page of the docs, and compares them with what is printed."""

import re

# Other Python blocks are fragments. A shellsession needs a guest, so tests/vm runs it.
STARTS = {"console": "", "shellsession": "", "python": "import nvmecopy"}


def fenced(page, language):
    pattern = rf"^```{language}\n({STARTS[language]}.*?)^```"
    return re.findall(pattern, page.read_text(), re.MULTILINE | re.DOTALL)


def examples(page, language):
    """Each command that follows a prompt, with the output that the page shows."""
    for block in fenced(page, language):
        for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            yield re.split(r"(?<!\\)\n", example, maxsplit=1)


def matches(shown, printed):
    """White space does not count, and "..." stands for anything."""
    parts = [re.escape("".join(part.split())) for part in shown.split("...")]
    return re.fullmatch(".*?".join(parts), "".join(printed.split())) is not None
