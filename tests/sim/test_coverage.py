import re

from tests.helpers import ROOT


def test_every_test_that_the_coverage_page_names_exists():
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", (ROOT / "docs" / "spec-coverage.md").read_text())
    assert len(named) > 100
    sources = {file: (ROOT / "tests" / file).read_text() for file in dict(named)}
    assert [(file, name) for file, name in named if f"\ndef {name}(" not in sources[file]] == []
