"""URLs, and the host's own name."""

import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.errors import InputError
from nvmecopy.transport.base import Options
from nvmecopy.transport.tcp.address import Address, host_identity, parse_url

UUID = "11111111-2222-3333-4444-555555555555"
RAW = bytes.fromhex(UUID.replace("-", ""))


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("tcp://lab/nqn.2026-01.org.example:a:b/c", ("lab", None, "nqn.2026-01.org.example:a:b/c")),
        ("TCP://Lab.Example.:8009/", ("lab.example.", 8009, "")),
        ("tcp://[::1]:4420/Test", ("::1", 4420, "Test")),
        ("tcp://[fe80::1%Eth0]", ("fe80::1%Eth0", None, "")),
        ("tcp://192.0.2.7/a%20b", ("192.0.2.7", None, "a b")),
    ],
)
def test_urls_are_read(url, parts):
    assert parse_url(url) == parts


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("tcp:lab", "tcp://HOST"),
        ("tcp://", "not a host"),
        ("tcp://a..b/n", "not a host"),
        ("tcp://user@lab/n", "not a host"),
        ("tcp://[::zz]/n", "not a host"),
        ("tcp://[::1%a..b]/n", "not a host"),
        (f"tcp://[::1%{'a' * 64}]/n", "not a host"),
        ("tcp://::1/n", "in brackets"),
        ("tcp://2001:db8::1:4420/n", "in brackets"),
        ("tcp://lab:0/n", "1 to 65535"),
        ("tcp://lab:65536/n", "1 to 65535"),
        ("tcp://lab:nqn.a/n", "1 to 65535"),
        ("tcp://lab/a%00b", "not an NQN"),
        ("tcp://lab/" + "n" * 224, "223 bytes"),
    ],
)
def test_a_bad_url_is_refused_with_the_mend(url, words):
    with pytest.raises(InputError, match=words):
        parse_url(url)


@given(st.text(min_size=1, max_size=30).filter(lambda n: n.isprintable() and n == n.strip()))
def test_any_nqn_makes_a_url_that_is_one_plain_shell_word(nqn):
    url = str(Address("lab", 4420, nqn))
    assert shlex.quote(url) == url
    assert parse_url(url).nqn == nqn


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setenv("NVMECOPY_NVME_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_files_of_nvme_cli_are_the_default_and_flags_override_them(files, encoding):
    (files / "hostnqn").write_bytes("nqn.file\r\n".encode(encoding))
    (files / "hostid").write_bytes(f"{UUID}\r\n".encode(encoding))
    assert host_identity(Options()) == ("nqn.file", RAW)
    assert host_identity(Options(hostnqn="nqn.flag")) == ("nqn.flag", RAW)
    assert host_identity(Options(hostid="AB" * 16)) == ("nqn.file", b"\xab" * 16)


def test_without_files_the_identity_is_derived_and_stays_the_same(files):
    nqn = f"nqn.2014-08.org.nvmexpress:uuid:{UUID}"
    assert host_identity(Options(hostid=UUID)) == host_identity(Options(hostnqn=nqn)) == (nqn, RAW)
    assert host_identity(Options()) == host_identity(Options())
    assert host_identity(Options(hostnqn="a")).id != host_identity(Options(hostnqn="b")).id


def test_a_bad_identity_names_its_source(files):
    with pytest.raises(InputError, match="--hostnqn"):
        host_identity(Options(hostnqn=""))
    with pytest.raises(InputError, match="--hostid"):
        host_identity(Options(hostid="0" * 32))
    (files / "hostid").write_text("nonsense\n")
    with pytest.raises(InputError, match="/hostid: 'nonsense'"):
        host_identity(Options())
