"""A host that nvme-cli connects needs no flags, and its files never stand in the way."""

import json
import os
import socket
import warnings

import pytest

from nvmecopy import open_device
from nvmecopy.protocol.fabrics import psk
from nvmecopy.protocol.fabrics.keys import TLS_FORMAT, parse_key
from nvmecopy.sim.server.settings import DEFAULT_NQN
from nvmecopy.transport.tcp.link import Dialer
from tests.protocol.helpers import HOST, OTHER_TLS_KEY, SECRETS, TLS_KEY, tls_key_text
from tests.transport.helpers import secured, serving

HOSTID = "11111111-2222-3333-4444-555555555555"
OTHER = "nqn.2026-01.org.example:other"
CLEAR_TEXT = "This connection is in clear text"
UNPROVED = "The target has not proved who it is"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NVMECOPY_NVME_DIR", str(tmp_path))
    return tmp_path


def host(target, hostnqn=HOST, nqn=DEFAULT_NQN, own=None, **settings):
    port = {"transport": "tcp", "traddr": "127.0.0.1", "trsvcid": str(target.port), **settings}
    subsystems = [{"nqn": nqn, "ports": [port]}]
    return {"hostnqn": hostnqn, "hostid": HOSTID, **(own or {}), "subsystems": subsystems}


def save(folder, *hosts):
    (folder / "config.json").write_text(json.dumps(hosts))


@pytest.fixture
def run(nvmecopy):
    """Runs a command, sees that it shows no secret, and returns its code and messages."""

    def invoke(target, line="flush -n 1"):
        result = nvmecopy(line, target.url)
        for secret in (*SECRETS, TLS_KEY, OTHER_TLS_KEY):
            assert secret[18:26] not in result.out + result.err
        return result.code, " ".join(result.err.split())

    return invoke


def hosts_seen(target):
    return [note.split("'")[1] for note in target.notes if "is for the host" in note]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("wrapped", [False, True], ids=["a list", "under hosts"])
def test_names_and_keys_come_from_config_json(run, folder, wrapped, encoding):
    with secured(*SECRETS[1:3], TLS_KEY) as target:
        keys = {"dhchap_key": SECRETS[1], "dhchap_ctrl_key": SECRETS[2], "tls_key": TLS_KEY}
        hosts = [host(target, OTHER, nqn=OTHER), host(target, tls=True, hdr_digest=True, **keys)]
        text = json.dumps({"hosts": hosts} if wrapped else hosts, indent=2).replace("/", "\\/")
        (folder / "config.json").write_text(text, encoding, newline="\r\n")
        assert run(target) == (
            0,
            f"Using the host NQN {HOST}, the host identifier, the host's secret, the controller's "
            f"secret, the TLS key and digests from {folder}/config.json.",
        )
        assert hosts_seen(target) == [HOST]


def test_names_and_keys_come_from_the_files_of_nvme_cli_3(run, folder):
    with secured(*SECRETS[1:3], TLS_KEY) as target:
        save(folder, host(target, OTHER))
        (folder / "config.json.converted").symlink_to("config.json")
        (folder / "nvme-fabrics.conf").write_text("[I/O Controller Defaults]\nkeep-alive-tmo = 5\n")
        (folder / "nvme-fabrics.conf.d").mkdir()
        (folder / "nvme-fabrics.conf.d" / "lab.conf").write_text(f"""
            [Host]
            hostnqn = {HOST}
            kxchap-secret = {SECRETS[0]}

            [Subsystem]
            nqn = {OTHER}
            kxchap-ctrl-secret = {SECRETS[3]}

            [Subsystem]
            nqn                = {DEFAULT_NQN}
            tls                = true
            tls-key            = {TLS_KEY}
            kxchap-secret      = {SECRETS[1]}
            kxchap-ctrl-secret = {SECRETS[2]}   # both ways
            controller         = transport=rdma;traddr=127.0.0.1
            controller         = transport=tcp;traddr=127.0.0.1;trsvcid={target.port}
        """)
        code, said = run(target)
        assert (code, "lab.conf." in said, "Warning" in said) == (0, True, False), said
        assert hosts_seen(target) == [HOST]


@pytest.mark.parametrize("name", ["tls_key_identity", "tls_psk_identity"])
def test_a_tls_key_beside_an_identity_is_the_derived_psk(run, folder, name):
    derived = psk.derive(parse_key(TLS_KEY, TLS_FORMAT, ""), HOST, DEFAULT_NQN, 1, compat=True)
    with secured(tls=TLS_KEY) as target:
        stored = {"tls_key": tls_key_text(derived.key.secret), name: derived.identity}
        save(folder, host(target, dhchap_key="none", **stored))
        assert run(target)[0] == 0


@pytest.mark.parametrize(("own", "ports"), [(1, "none"), (1, SECRETS[0]), (0, SECRETS[1])])
def test_the_secret_may_be_the_hosts_or_the_ports(run, folder, own, ports):
    with secured(SECRETS[1]) as target:
        save(folder, host(target, own={"dhchap_key": SECRETS[own]}, dhchap_key=ports))
        code, said = run(target)
        assert (code, "the host's secret" in said, "Warning" in said) == (0, True, False)


def test_the_port_that_is_named_wins_and_any_other_will_do(run, folder):
    with serving() as target:
        elsewhere = host(target, OTHER, traddr="target.example")
        save(folder, elsewhere, host(target, "nqn.next", trsvcid="1"), host(target))
        run(target)
        save(folder, elsewhere, host(target, transport="rdma"))
        run(target)
        assert hosts_seen(target) == [HOST, OTHER]


def test_another_subsystem_lends_its_host_but_not_its_keys(run, folder):
    with secured(SECRETS[1]) as target:
        own = {"dhchap_key": SECRETS[1]}
        save(folder, host(target, nqn=OTHER, own=own, tls_key=TLS_KEY))
        for line in ("flush -n 1", "discover", "shell"):
            code, said = run(target, line)
            assert (code, HOST in said, "TLS" in said) == (0, True, False), said
        save(folder, host(target, nqn=OTHER, own=own, traddr="target.example"))
        assert run(target)[0] == 3


def test_flags_and_variables_win(run, folder, monkeypatch):
    with secured(SECRETS[1]) as target:
        save(folder, host(target, dhchap_key=SECRETS[0]))
        code, said = run(target, f"flush -n 1 --kxchap-secret {SECRETS[1]} --hostid {'ab' * 16}")
        assert (code, said) == (0, f"Using the host NQN {HOST} from {folder}/config.json.")
        save(folder, host(target, dhchap_key=SECRETS[1]))
        code, said = run(target, f"flush -n 1 --hostnqn {OTHER}")
        assert (code, "requires in-band authentication" in said) == (3, True)
        monkeypatch.setenv("NVMECOPY_DHCHAP_SECRET", SECRETS[0])
        code, said = run(target)
        assert (code, "refused the secret in NVMECOPY_DHCHAP_SECRET" in said) == (3, True)


def test_a_secret_that_the_target_does_not_ask_for_is_no_obstacle(run, folder):
    with serving() as target:
        save(folder, host(target, dhchap_key=SECRETS[1]))
        code, said = run(target)
        assert (code, HOST in said, "'s secret" in said) == (0, True, False)
        save(folder, host(target, dhchap_key=SECRETS[1], dhchap_ctrl_key=SECRETS[2]))
        assert f"Warning: {UNPROVED}" in run(target)[1]
        assert hosts_seen(target) == [HOST, HOST]


@pytest.mark.parametrize(
    ("settings", "words"),
    [({}, "does not admit the host"), ({"tls_key": TLS_KEY}, "did not complete a TLS handshake")],
)
def test_stale_settings_give_way_with_a_warning(run, folder, settings, words):
    (folder / "hostnqn").write_text(OTHER)
    with serving(hosts=[OTHER]) as target:
        save(folder, host(target, **settings))
        code, said = run(target)
    assert (code, words in said) == (0, True)
    assert f"Warning: Connected as {OTHER} without nvme-cli's settings, which failed" in said
    assert (CLEAR_TEXT in said) == ("tls_key" in settings)


@pytest.mark.parametrize(
    "entries",
    [
        [{"tls_key": TLS_KEY}],
        [{}, {"tls_key": TLS_KEY}],
        [{"tls": True}],
        [{"concat": True, "dhchap_key": SECRETS[1]}],
        [{"tls_key": TLS_KEY[:-9]}],
        [{"tls_key": TLS_KEY, "tls_key_identity": "\ud800"}],
    ],
    ids=["refused", "another entry", "keyring", "concatenation", "damaged", "damaged identity"],
)
def test_clear_text_in_place_of_tls_is_said_first_and_plainly(run, folder, entries):
    with serving() as target:
        save(folder, *(host(target, **settings) for settings in entries))
        code, said = run(target)
    assert code == 0
    assert said.split("Warning: ")[1].startswith(f"{CLEAR_TEXT}, although {folder}/config.json")


def test_a_program_is_warned_of_clear_text_too_and_can_refuse_it(folder):
    with serving() as target:
        save(folder, host(target, tls_key=TLS_KEY))
        with pytest.warns(UserWarning) as heard:
            open_device(target.url).close()
        assert str(heard[0].message).startswith(CLEAR_TEXT)
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=CLEAR_TEXT):
            open_device(target.url)


def test_losing_the_targets_proof_is_said_plainly(run, folder):
    (folder / "hostnqn").write_text(OTHER)
    with serving(hosts=[OTHER]) as target:
        save(folder, host(target, dhchap_key=SECRETS[1], dhchap_ctrl_key=SECRETS[2]))
        assert run(target)[1].startswith(f"Warning: {UNPROVED}")


@pytest.mark.parametrize("settings", [{}, {"tls_key": TLS_KEY}], ids=["a name", "TLS"])
def test_a_passing_fault_costs_neither_tls_nor_the_hosts_name(run, folder, monkeypatch, settings):
    """The port takes both TLS and clear text, but resets all that precedes the host OTHER."""
    (folder / "hostnqn").write_text(OTHER)
    resetting = True
    dial = Dialer._dial

    def faulty_dial(self, timeout):
        self._port = (with_tls if self._tls else target).port
        connection = dial(self, timeout)
        nonlocal resetting
        resetting = resetting and tried[-1] != OTHER
        if resetting:
            connection.shutdown(socket.SHUT_RDWR)
        return connection

    tried = []
    start = Dialer.__init__
    monkeypatch.setattr(Dialer, "__init__", lambda *given: tried.append(given[2]) or start(*given))
    monkeypatch.setattr(Dialer, "_dial", faulty_dial)
    with serving() as target, secured(tls=TLS_KEY) as with_tls:
        save(folder, host(target, **settings))
        code, said = run(target)
    assert (code, tried[-1], "Warning" in said) == (0, HOST, False), said
    assert ("the TLS key" in said) == bool(settings)


def test_a_key_that_the_user_gave_is_never_dropped(run, folder):
    with serving() as target:
        save(folder, host(target))
        assert run(target, f"flush -n 1 --tls-key {TLS_KEY}")[0] == 3
        assert run(target, f"flush -n 1 --dhchap-secret {SECRETS[1]}")[0] == 3


def test_a_refused_key_is_named_by_its_place_in_the_file(run, folder):
    with secured(tls=TLS_KEY) as target:
        save(folder, host(target, tls_key=OTHER_TLS_KEY))
        code, said = run(target)
    assert (code, f"refused the TLS key in {folder}/config.json (tls_key)" in said) == (3, True)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("config.json", f'[{{"dhchap_key": "{SECRETS[1]}",}}]', "line 1, column"),
        ("config.json", "[" * 100_000, "nested too deeply"),
        ("config.json", " " * (5 << 20), "more than 4 MiB"),
        ("config.json", "7", "not a list of hosts"),
        ("config.json", '[{"subsystems": [7]}]', '"subsystems" is not a list of objects'),
        ("config.json", '[{"hostid": []}]', '"hostid" is not a single value'),
        ("config.json", f'[{{"hostid": "{SECRETS[1]}"}}]', "(hostid): this is not a UUID"),
        ("config.json", f'[{{"dhchap_key": "{SECRETS[1][:-3]}"}}]', "(dhchap_key): the key is dam"),
        ("nvme-fabrics.conf", f"[Host]\n{SECRETS[1]}", "line 2: this is neither"),
        ("nvme-fabrics.conf", f"[Subsystem]\nnqn={DEFAULT_NQN}\ntls=true", "kernel's keyring"),
    ],
    ids=lambda value: value[:12],
)
def test_a_file_that_cannot_be_used_is_a_warning_or_part_of_the_error(
    run, folder, name, text, words
):
    (folder / name).write_text(text)
    with serving() as target:
        code, said = run(target)
    assert (code, said.startswith("Warning: "), words in said) == (0, True, True), said
    with secured(SECRETS[1]) as target:
        code, said = run(target)
    assert (code, words in said) == (3, True), said


def test_a_file_for_roots_eyes_is_mentioned_only_when_it_is_missed(run, folder, monkeypatch):
    (folder / "config.json").write_text("[]")
    monkeypatch.setattr(os, "access", lambda *_: False)
    with serving() as target:
        assert run(target) == (0, "")
    with secured(SECRETS[1]) as target:
        assert "may not read nvme-cli's settings" in run(target)[1]


def test_cloning_a_target_tells_of_clear_text_too(nvmecopy, folder):
    with serving() as target:
        save(folder, host(target, tls_key=TLS_KEY))
        result = nvmecopy("sim create", folder / "clone.img", "--like", target.url)
    assert (result.code, CLEAR_TEXT in result.err) == (0, True)
