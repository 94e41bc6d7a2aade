"""Rules for the source tree that import-linter cannot state."""

import ast
import re
from collections import Counter, defaultdict

from nvmecopy.cli.framework.tree import describe
from nvmecopy.cli.main import cli
from tests.helpers import ROOT

SOURCE = ROOT / "nvmecopy"
TREES = {path: ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}


def nodes(kind, folder=SOURCE):
    return [
        (str(path.relative_to(SOURCE)), node)
        for path, tree in TREES.items()
        if path.is_relative_to(folder)
        for node in ast.walk(tree)
        if isinstance(node, kind)
    ]


def test_no_folder_has_more_than_15_files():
    files = Counter(path.parent for path in [*TREES, *SOURCE.rglob("*.yaml")])
    assert {folder: count for folder, count in files.items() if count > 15} == {}


def test_only_the_public_faces_share_a_class_name():
    places = defaultdict(list)
    for file, node in nodes(ast.ClassDef):
        places[node.name].append(file)
    assert {name: sorted(files) for name, files in places.items() if len(files) > 1} == {
        "Device": ["_api/device.py", "host/device.py"],
        "Plan": ["_api/__init__.py", "plan/plan.py"],
    }


def test_the_protocol_package_names_no_flag_or_command():
    commands = "|".join(describe(cli).commands)
    pattern = re.compile(rf"(?<![\w-])--[a-z]|\bnvmecopy ({commands})\b|'nvme ")
    texts = nodes(ast.Constant, SOURCE / "protocol")
    assert [(file, n.value) for file, n in texts if pattern.search(str(n.value))] == []


def test_no_test_imports_another():
    pattern = re.compile(r"^from tests\.\S*\btest_\w+ import", re.MULTILINE)
    files = (ROOT / "tests").rglob("*.py")
    assert [file.name for file in files if pattern.search(file.read_text())] == []


def test_no_class_of_a_run_assigns_the_attributes_of_another():
    allowed = re.compile(r"self\.\w+|error\.hint")  # errors.py invites a caller to set the hint
    attributes = [
        *nodes(ast.Attribute, SOURCE / "host" / "copy"),
        *nodes(ast.Attribute, SOURCE / "host" / "move"),
    ]
    assigned = [(file, ast.unparse(n)) for file, n in attributes if isinstance(n.ctx, ast.Store)]
    assert assigned
    assert [(file, name) for file, name in assigned if not allowed.fullmatch(name)] == []
