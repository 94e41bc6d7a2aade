"""What a release promised keeps working: the API, the flags, the JSON keys and the exit codes.

A later version may add to them. To record a new release:
python -m tests.test_interface > tests/data/release-N/interface.json
"""

import dataclasses
import inspect
import json
import os
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import pytest

import nvmecopy as api
from nvmecopy.cli.framework.tree import describe
from nvmecopy.cli.main import cli
from nvmecopy.cli.shell.registry import OWN, registry
from tests import json_reference
from tests.helpers import CAPTURES, ROOT, Result
from tests.transport.helpers import serving, serving_apart

RELEASES = sorted((ROOT / "tests" / "data").glob("release-*/interface.json"))

# In order, in one folder. Between them they show every key.
# A soak has depth 1, since which of its commands overlap, and so its keys, would vary.
SCRIPT = """
copy --range 0+2000 -d 5000 -v --verify
copy --range 0+1 -d 5000 --dry-run --emit nvme-cli
copy --raw --range 0+1 --range 9999999+1 -d 5000
copy --raw --keep-going --range 9999999+1 -d 5000
copy --range 0+2 -d 1
copy /no/such/device --range 0+1 -d 9
move --range 0+20 -d 5 --journal move.json --verify -v
caps
caps sim:spdk
caps --identify {captures}/id-ctrl.json --identify {captures}/id-ns-3.json
list sim:
id-ctrl
id-ns
nvm-id-ns -n 6
host-behavior --cdfe 2
smart-log
error-log
get-feature -f dulbe
set-feature --dulbe on
zns report-zones -n 7 -d 1
zns reset-zone -n 7 -s 0
read -n 3 -s 0 --count 1 --show-pi
read -s 0 --count 1 -d block
write -s 9 --count 1 -d block
compare -s 0 --count 1 -d block
compare -s 1 --count 1 -d block
verify -s 0 --count 1
write-zeroes -s 0 --count 1
deallocate -s 0 --count 1
flush
format -n 1 --lbaf 1
passthru --admin -O 6 --cdw10 1 -l 4096 -r
pci list
pci bind pci:nowhere
pci unbind pci:nowhere
discover {url}
decode {captures}/nvme-tcp.pcap
decode {captures}/nvme-tcp.pcap --emit yaml
pi crc block
pi generate block -M metadata
pi check block -M metadata
pi check block -M metadata -r 5
conform -k overlap
conform --list
conform -k tags --report known.json
conform -k tags --baseline known.json
bench --scratch 1:0+512 --blocks 8 --ranges 1,200 --queue-depth 1 --seconds 0.01
sim create image
write sim:image -s 0 -d mbr
write sim:image -s 0 -d mbr --dry-run
soak sim:image --scratch 2:0+512 --commands 50 --seed 1 --queue-depth 1 --journal soak.journal
soak sim:image --check --journal soak.journal
soak sim:{examples}/profiles/liar.yaml --scratch 1:0+512 --commands 200 --seed 1 --queue-depth 1
sim fault image status --status 0x280
sim show image
sim reset image
sim ana image optimized
shell --script script
completion bash
"""
LINES = SCRIPT.strip().split("\n")
# One Linux partition, of 2048 blocks from LBA 2048.
MBR = bytes(446) + bytes.fromhex("00000000 83000000 00080000 00080000") + bytes(48) + b"\x55\xaa"


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, f"{prefix}[]")}
    if not isinstance(value, dict):
        return set()
    return {
        path
        for key, item in value.items()
        for path in (f"{prefix}.{key}", *key_paths(item, f"{prefix}.{key}"))
    }


def outputs(run):
    Path("script").write_text("flush")
    Path("mbr").write_bytes(MBR)
    captures = shlex.quote(str(CAPTURES))
    examples = shlex.quote(str(ROOT / "examples"))
    found = {}
    with serving() as server:
        for line in LINES:
            url = server.url.rpartition("/")[0]
            result = run(line.format(url=url, captures=captures, examples=examples) + " -o json")
            found[line] = [f"exit {result.code}", *sorted(key_paths(result.json))]
    with serving_apart("-o", "json") as process:
        document = process.first_line + "".join(iter(process.stdout.readline, "}\n")) + "}"
        found["sim serve"] = sorted(key_paths(json.loads(document)))
    return found


def flags():
    pages = [*describe(cli).walk()]
    pages += [describe(registry.load(n), ("shell", n)) for names in OWN.values() for n in names]
    return {
        page.name: [
            *(f"argument {n}: {argument.value.name}" for n, argument in enumerate(page.arguments)),
            *(
                f"{flag} {word}".rstrip()
                for option in page.options
                for flag in option.flags
                for word in ((option.value.choices or ["VALUE"]) if option.value else [""])
            ),
        ]
        for page in pages
    }


def parameters(function):
    """Positional ones with their place, and each with its default."""
    return [
        (f"{p.name}" if p.kind is p.KEYWORD_ONLY else f"{index}: {p.name}")
        + ("" if p.default is p.empty else f" = {p.default!r}")
        for index, p in enumerate(inspect.signature(function).parameters.values())
    ]


# The members that docs/api.md lists, where a class has more.
MEMBERS = {
    "Device": "name namespaces read execute close id_ctrl id_ns write build_copy cdfe execute_all",
    "Plan": "blocks_total command_count notes commands",
    "Result": "ok blocks_total blocks_copied blocks_resumed command_count seconds latency verified "
    "failure unverified spot_check unchecked overwrites",
    "Status": "code dnr ok sct sc name from_field",
    "Transport": "execute close claim real persistent nsid max_transfer max_depth "
    "separate_metadata submit reap",
}
BUILT_BY_USERS = ("Range", "Destination", "Job", "Request", "Response", "Options", "Status")
PRIVATE = ("reserved_options", "file ", "line ")


def python_api():
    found = {}
    for name in api.__all__:
        value, facts = getattr(api, name), []
        if inspect.isfunction(value) or name in BUILT_BY_USERS:
            facts += parameters(value)
        elif issubclass(value, Exception):
            facts += [f"is {base.__name__}" for base in value.__mro__]
        fields = [f.name for f in dataclasses.fields(value)] if name == "Result" else []
        for member in MEMBERS.get(name, "").split():
            attribute = None if member in fields else getattr(value, member)
            signature = parameters(attribute) if inspect.isfunction(attribute) else []
            facts += [f".{member}", *(f".{member} {parameter}" for parameter in signature)]
        found[name] = [fact for fact in facts if not fact.startswith(PRIVATE)]
    return found


def lost(release, part, now):
    promised = json.loads(release.read_text())[part]
    return {
        name: gone
        for name, facts in promised.items()
        if (gone := set(facts) - set(now[name]) if name in now else {"all of it"})
    }


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def release(request):
    return request.param


def test_a_release_is_recorded():
    assert RELEASES


def test_the_python_api_is_kept(release):
    assert lost(release, "api", python_api()) == {}


def test_commands_and_flags_are_kept(release):
    assert lost(release, "flags", flags()) == {}


def test_json_keys_and_exit_codes_are_kept_and_documented(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = outputs(nvmecopy)
    for release in RELEASES:
        assert lost(release, "outputs", printed) == {}, release.parent.name
    assert json_reference.undocumented(printed) == {}
    assert json_reference.invented(printed) == set()


def test_every_command_has_a_line():
    commands = [page.name for page in describe(cli).walk() if not page.commands]
    unseen = [name for name in commands if not any(line.startswith(name) for line in LINES)]
    assert unseen == ["sim serve"]  # it runs until it is stopped, so it is recorded by itself


def run_apart(line):
    command = [sys.executable, "-m", "nvmecopy", *shlex.split(line)]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    return Result(done.returncode, done.stdout, done.stderr.decode())


if __name__ == "__main__":
    os.environ.pop("NVMECOPY_DEVICE", None)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        recorded = {"api": python_api(), "flags": flags(), "outputs": outputs(run_apart)}
    print(json.dumps(recorded, indent=1))
