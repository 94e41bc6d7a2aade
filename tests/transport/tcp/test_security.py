"""DH-HMAC-CHAP and TLS between our host and the served simulator, and where secrets go."""

import pytest

from nvmecopy.protocol.fabrics import libssl, psk
from nvmecopy.protocol.fabrics.dhchap import DhchapTerms
from nvmecopy.sim.server.security import TlsTarget
from nvmecopy.transport.base import Options
from tests.protocol.helpers import HOST, OTHER_TLS_KEY, SECRETS, SHA384_TLS_KEY, TLS_KEY
from tests.transport.helpers import secured, serving, serving_apart
from tests.transport.sockets import Listener, Proxy, until

ONE_WAY = f"--dhchap-secret {SECRETS[1]}"
BOTH_WAYS = f"{ONE_WAY} --dhchap-ctrl-secret {SECRETS[2]}"
TLS = f"--tls-key {TLS_KEY}"
JOB = "copy -n 1 --range 0+3000 --sdlba 5000 --via host --verify"


def said(result):
    return " ".join((result.out + result.err).split())


@pytest.mark.parametrize(("hash_", "group"), [(1, 0), (2, 1), (3, 2), (1, 3)])
@pytest.mark.parametrize("flags", [ONE_WAY, BOTH_WAYS], ids=["one way", "both ways"])
def test_a_host_with_the_secret_is_served(nvmecopy, flags, hash_, group):
    with secured(SECRETS[1], SECRETS[2], terms=DhchapTerms([hash_], [group])) as target:
        assert nvmecopy(f"flush -n 1 {flags}", target.url).code == 0


@pytest.mark.parametrize(
    ("keys", "flags", "words"),
    [
        (SECRETS[1:2], "", "requires in-band authentication"),
        (SECRETS[:1], ONE_WAY, "refused the secret in --dhchap-secret. Check"),
        (SECRETS[1:2], BOTH_WAYS, "no secret to answer --dhchap-ctrl-secret with"),
        (SECRETS[1:4:2], BOTH_WAYS, "did not prove that it has the secret in --dhchap-ctrl-secret"),
        ([], ONE_WAY, "secret in --dhchap-secret would go unused"),
    ],
)
def test_a_wrong_missing_or_unused_secret_is_named(nvmecopy, keys, flags, words):
    with secured(*keys) as target:
        result = nvmecopy(f"id-ctrl {flags}", target.url)
        assert (result.code, words in said(result)) == (3, True), said(result)
        if keys:
            until(lambda: any("authenticat" in n and "Dropped" in n for n in target.notes))


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        (3, lambda data: data[:8] + b"\0" + data[9:], "it sent no response"),
        (3, lambda data: data[:6] + b"\0" + data[7:], "it sent no response"),
        (1, lambda data: data[:48] + bytes(255) + b"\1" + data[304:], "invalid DH value"),
        (1, lambda data: data[:8] + b"\7" + data[9:], "unknown hash"),
        (1, lambda data: b"\1\3" + data[2:], "Success1 in place of DH-HMAC-CHAP_Challenge"),
    ],
)
def test_a_target_cannot_skip_its_proof(nvmecopy, kind, change, words):
    def tamper(pdu):
        wanted = pdu.name == "C2HData" and pdu.data[:2] == bytes([1, kind])
        return pdu.raw[: pdu.pdo] + change(pdu.data) if wanted else pdu.raw

    with secured(*SECRETS[1:3]) as target, Proxy(target.url, tamper=tamper) as proxy:
        result = nvmecopy(f"id-ctrl {BOTH_WAYS}", proxy.url)
    assert (result.code, words in said(result)) == (3, True), said(result)


def test_a_hang_up_in_place_of_a_verdict_points_to_the_secret(nvmecopy):
    def tamper(pdu):
        return None if pdu.name == "C2HData" and pdu.data[:2] == b"\0\xf1" else pdu.raw

    with secured(SECRETS[0]) as target, Proxy(target.url, tamper=tamper) as proxy:
        result = nvmecopy(f"id-ctrl {ONE_WAY}", proxy.url)
    assert (result.code, "refused the secret in --dhchap-secret" in said(result)) == (3, True)


def test_discovery_authenticates_when_asked_and_says_when_it_was_not(nvmecopy):
    with secured(*SECRETS[1:3]) as target:
        assert nvmecopy("discover", target.url).code == 3
        result = nvmecopy(f"discover {BOTH_WAYS}", target.url)
        assert (target.url in result.out, result.err) == (True, "")
    with serving() as target:
        assert "does not authenticate" in nvmecopy(f"discover {ONE_WAY}", target.url).err
        assert nvmecopy(f"discover {BOTH_WAYS}", target.url).code == 3
        listed = nvmecopy(f"id-ctrl tcp://127.0.0.1:{target.port} {ONE_WAY}")
        assert (listed.code, "does not authenticate" in said(listed)) == (2, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_secrets_come_from_files_and_the_environment(nvmecopy, monkeypatch, tmp_path, encoding):
    (tmp_path / "key").write_text(f"# the host\r\n{SECRETS[1]}\r\n", encoding)
    monkeypatch.setenv("NVMECOPY_DHCHAP_CTRL_SECRET", SECRETS[2])
    with secured(*SECRETS[1:3]) as target:
        assert nvmecopy(f"id-ctrl --dhchap-secret @{tmp_path}/key", target.url).code == 0
        monkeypatch.setenv("NVMECOPY_DHCHAP_SECRET", f"@{tmp_path}/key")
        monkeypatch.setenv("NVMECOPY_DHCHAP_CTRL_SECRET", SECRETS[3])
        assert "in NVMECOPY_DHCHAP_CTRL_SECRET" in said(nvmecopy("id-ctrl", target.url))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--dhchap-secret ''", "--dhchap-secret is empty"),
        ("--tls-key @", "--tls-key is empty"),
        ("--tls-key @/nonexistent/folder/key", "(/nonexistent/folder/key): cannot read"),
        ("--tls-key @/dev/zero", "too long for a key"),
        (f"--dhchap-ctrl-secret {SECRETS[1]}", "Give --dhchap-secret too"),
        (f"{ONE_WAY} --dhchap-ctrl-secret {SECRETS[2][:-4]}", "ctrl-secret: the key is damaged"),
        (f"--tls-key {SHA384_TLS_KEY.replace(':02:', ':01:')}", "does not go with a secret of 48"),
    ],
)
@pytest.mark.parametrize("line", ["id-ctrl tcp://127.0.0.1:1/nqn", "sim serve --port 0"])
def test_a_bad_key_stops_both_ends_before_any_connection(nvmecopy, line, flags, words):
    result = nvmecopy(f"{line} {flags}")
    assert (result.code, words in said(result)) == (2, True), said(result)


@pytest.mark.parametrize("output", ["normal", "json"])
@pytest.mark.parametrize(
    "line",
    [
        "id-ctrl {key}",
        "id-ctrl sim: {key}",
        "id-ctrl sim: -n {key}",
        "id-ctrl --dhchap-secret= {key}",
        "id-ctrl --dhchap-secert={key}",
        "id-ctrl tcp://127.0.0.1:1/nqn --hostnqn {key}",
        "id-ctrl tcp://127.0.0.1:1/nqn --dhchap-secret @{key}",
        "id-ctrl tcp://127.0.0.1:1/nqn --tls-key {key}",
        "id-ctrl sim: --dhchap-secret {start} {rest}",
        "{key}",
    ],
)
def test_a_misplaced_secret_is_not_repeated(nvmecopy, line, output):
    line = line.format(key=SECRETS[1], start=SECRETS[1][:10], rest=SECRETS[1][10:])
    for result in (
        nvmecopy(f"{line} -o {output}"),
        nvmecopy(f"shell -o {output}", stdin=line.encode()),
    ):
        assert (result.code, SECRETS[1][10:18] in said(result)) == (2, False), said(result)


def test_options_do_not_show_their_secrets():
    assert (
        SECRETS[1][10:18]
        not in f"{Options(dhchap_secret=SECRETS[1])!r} {Options(tls_key=SECRETS[1])}"
    )


def test_the_shell_reconnects_with_its_secrets(nvmecopy):
    with secured(*SECRETS[1:3]) as target:
        script = f"connect {target.url} -n 1 {BOTH_WAYS}\nconnect\nflush\n"
        result = nvmecopy("shell -o json", stdin=script.encode())
    assert (result.code, SECRETS[1][10:18] in said(result)) == (0, False)


@pytest.mark.parametrize("line", ["connect --timeout 9000", "connect --hdr-digest", "discover"])
def test_the_shell_keeps_its_secrets_for_the_same_target(nvmecopy, line):
    with secured(*SECRETS[1:3]) as target:
        result = nvmecopy(f"shell {BOTH_WAYS}", target.url, stdin=line.encode())
    assert result.code == 0, said(result)


@pytest.mark.parametrize("flags", [TLS, ONE_WAY])
def test_a_key_is_refused_where_the_connection_is_made_without_it(nvmecopy, flags):
    with serving() as target:
        result = nvmecopy("shell -n 1", target.url, stdin=f"flush {flags}".encode())
    assert (result.code, "would go unused" in said(result)) == (2, True)
    result = nvmecopy(f"flush /nonexistent/nvme0n1 {flags}")
    assert (result.code, "would protect nothing" in said(result)) == (2, True)


def test_sim_serve_prints_where_its_secrets_are_and_logs_none(nvmecopy, tmp_path):
    (tmp_path / "key").write_text(SECRETS[1])
    flags = ["--dhchap-secret", f"@{tmp_path}/key", "--dhchap-ctrl-secret", SECRETS[2]]
    with serving_apart(
        *flags, "--dhchap-hash", "sha512", "--dhchap-dhgroup", "null", "-v"
    ) as server:
        assert server.stdout.readline().endswith(
            f' --dhchap-secret "$(cat {tmp_path}/key)"'
            ' --dhchap-ctrl-secret "$NVMECOPY_DHCHAP_CTRL_SECRET"\n'
        )
        assert nvmecopy(f"id-ctrl {BOTH_WAYS} --hostnqn {HOST}", server.first_line).code == 0
        server.terminate()
        log = server.stderr.read()
    assert (f"The host '{HOST}' has authenticated" in log, "DHHC" in log) == (True, False)


@pytest.mark.parametrize("line", ["id-ctrl tcp://127.0.0.1:1/nqn", "sim serve --port 0"])
def test_a_system_without_openssl_says_so(nvmecopy, monkeypatch, line):
    monkeypatch.setattr(libssl, "_candidates", lambda: [["/nonexistent/libssl.so"], []])
    monkeypatch.setattr(libssl, "load", libssl.load.__wrapped__)
    result = nvmecopy(f"{line} {TLS}")
    assert (result.code, "Install the package that has libssl" in said(result)) == (2, True)


@pytest.mark.parametrize("flags", ["", f"{BOTH_WAYS} --hdr-digest --data-digest"])
def test_a_job_runs_under_tls(nvmecopy, flags):
    with secured(*SECRETS[1:3] if flags else (None, None), TLS_KEY) as target:
        assert nvmecopy(f"{JOB} {TLS} {flags}", target.url).code == 0
        assert "(requires TLS)" in nvmecopy(f"discover {TLS} {flags}", target.url).out


@pytest.mark.parametrize("compat", [False, True])
@pytest.mark.parametrize("version", [0, 1])
def test_each_end_meets_a_peer_of_one_kind(nvmecopy, monkeypatch, version, compat):
    with secured(tls=TLS_KEY, tls_compat=compat and not version) as target:
        only = psk.derive(target.keys.tls, HOST, target.fabric.nqn, version, compat=compat)
        with monkeypatch.context() as patch:
            patch.setattr(psk, "offers", lambda *_: [only])
            assert nvmecopy(f"flush -n 1 {TLS} --hostnqn {HOST}", target.url).code == 0
        monkeypatch.setattr(TlsTarget, "_find", lambda _, name: {only.identity: only}.get(name))
        assert nvmecopy(f"flush -n 1 {TLS} --hostnqn {HOST}", target.url).code == 0


@pytest.mark.parametrize(
    ("key", "flags", "words", "logged"),
    [
        (OTHER_TLS_KEY, TLS, "refused the TLS key in --tls-key", "has another key"),
        (SHA384_TLS_KEY, TLS, "refused the TLS key in --tls-key", "has another key"),
        (TLS_KEY, "", "give its key with --tls-key", "did not start with TLS"),
        (None, TLS, "Check that this port has TLS", "has no --tls-key"),
    ],
)
def test_nothing_falls_back_to_clear_text(nvmecopy, key, flags, words, logged):
    with secured(tls=key) as target:
        result = nvmecopy(f"id-ctrl {flags}", target.url)
        assert (result.code, words in said(result)) == (3, True), said(result)
        until(lambda: logged in " ".join(target.notes))
        assert "Controller" not in " ".join(target.notes)


def test_a_stalled_tls_handshake_times_out(nvmecopy):
    class Silent(Listener):
        def handle(self, peer):
            pass

    with Silent() as target:
        result = nvmecopy(f"id-ctrl tcp://127.0.0.1:{target.port}/nqn {TLS} --timeout 200")
    assert (result.code, "handshake got no answer" in said(result)) == (3, True)
