"""TLS against the openssl program, and the records that pass between our own two ends."""

import ctypes
import re
import socket
import subprocess
from contextlib import contextmanager

import pytest

from nvmecopy.errors import TransportError
from nvmecopy.protocol.fabrics import libssl, psk
from nvmecopy.protocol.fabrics.keys import TLS_FORMAT, parse_key
from nvmecopy.protocol.fabrics.tls import RECORD_SIZE, HostSession, TargetSession, TlsError
from nvmecopy.transport.tcp.tls import TlsHost, TlsStream
from tests.helpers import require_tool
from tests.protocol.helpers import HOST, LAB, SHA384_TLS_KEY, TLS_KEY
from tests.transport.helpers import secured

KEY = parse_key(TLS_KEY, TLS_FORMAT, "here")
KEY_384 = parse_key(SHA384_TLS_KEY, TLS_FORMAT, "here")
AES_128, AES_256 = "TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384"
CHACHA = "TLS_CHACHA20_POLY1305_SHA256"


@pytest.fixture
def openssl():
    return require_tool("openssl")


def der(tag, content):
    return bytes([tag, len(content)]) + content


def session_file(path, offer, suite):
    """Save a PSK as an SSL session, the one form in which s_server takes one with its hash."""
    code = {AES_128: b"\x13\x01", AES_256: b"\x13\x02", CHACHA: b"\x13\x03"}[suite]
    fields = [der(2, b"\1"), der(2, b"\3\4"), der(4, code), der(4, b""), der(4, offer.key.secret)]
    command = ["openssl", "sess_id", "-inform", "DER", "-out", path]
    subprocess.run(command, input=der(0x30, b"".join(fields)), check=True)
    return path


@contextmanager
def s_server(*flags):
    """A server that takes the first suite offered, and sends each line back reversed."""
    command = ["openssl", "s_server", "-accept", "127.0.0.1:0", "-tls1_3", "-rev", *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, **pipes) as server:
        try:
            ports = (re.match(r"ACCEPT 127.0.0.1:(\d+)", line) for line in server.stdout)
            port = int(next(filter(None, ports))[1])
            yield lambda: socket.create_connection(("127.0.0.1", port), 10)
        finally:
            server.kill()


@pytest.mark.parametrize(
    ("key", "suite", "flags"),
    [
        (KEY, AES_128, ["-ciphersuites", f"{AES_256}:{AES_128}"]),  # as SPDK's target
        (KEY_384, AES_256, ["-ciphersuites", f"{AES_128}:{AES_256}"]),
        (KEY, CHACHA, ["-ciphersuites", CHACHA]),
        (KEY, AES_128, ["-groups", "P-384"]),  # which asks the host to say hello again
        (KEY_384, AES_128, []),  # as tlshd 1.0
    ],
    ids=["SHA-256", "SHA-384", "ChaCha20 only", "another group", "a long key under SHA-256"],
)
def test_a_server_that_takes_the_first_suite_is_reached(openssl, tmp_path, key, suite, flags):
    offer = psk.derive(key, HOST, LAB, 1, compat=False)
    saved = session_file(tmp_path / "session", offer, suite)
    with s_server(
        "-nocert", "-psk_identity", offer.identity, "-psk_session", saved, *flags
    ) as dial:
        stream = TlsHost(key, HOST, LAB).connect(dial, 10)
        stream.unsent.append(b"copy\n")
        stream.flush()
        while not stream.end:
            assert stream.wait(10) and stream.fill()
        stream.close(discard=False)
    assert stream.received[: stream.end] == b"ypoc\n"


@pytest.mark.parametrize("trusted", [False, True], ids=["unknown", "trusted by openssl.cnf"])
def test_a_certificate_does_not_stand_in_for_the_key(openssl, tmp_path, monkeypatch, trusted):
    pem = tmp_path / "server.pem"
    request = ["req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=127.0.0.1"]
    subprocess.run([openssl, *request, "-keyout", pem, "-out", pem], check=True)
    if trusted:  # as the system's VerifyCAFile would have it for every new context
        lib = libssl.load()
        library = ctypes.CDLL(next(libssl._candidates())[0])
        new_context = lib.SSL_CTX_new

        def trusting(method):
            context = new_context(method)
            assert library.SSL_CTX_load_verify_locations(ctypes.c_void_p(context), bytes(pem), None)
            return context

        monkeypatch.setattr(lib, "SSL_CTX_new", trusting)
    with s_server("-cert", pem) as dial, pytest.raises(TransportError, match="did not complete"):
        TlsHost(KEY, HOST, LAB).connect(dial, 10)


@pytest.mark.parametrize(
    ("text", "suite"), [(TLS_KEY, AES_128), (SHA384_TLS_KEY, AES_256), (SHA384_TLS_KEY, AES_128)]
)
def test_a_client_that_offers_every_suite_gets_that_of_its_proof(openssl, tmp_path, text, suite):
    with secured(tls=text) as target:
        offer = psk.derive(target.keys.tls, HOST, target.fabric.nqn, 1, compat=False)
        saved = session_file(tmp_path / "session", offer, suite)
        command = [openssl, "s_client", "-connect", f"127.0.0.1:{target.port}"]
        command += ["-ciphersuites", f"{AES_256}:{AES_128}"]
        command += ["-psk_identity", offer.identity, "-psk_session", saved]
        shown = subprocess.run(command, input="", capture_output=True, text=True, timeout=30).stdout
    assert f"Reused, TLSv1.3, Cipher is {suite}" in shown


def test_a_job_runs_with_a_sha_384_key_and_the_longest_host_nqn(nvmecopy):
    job = f"copy -n 1 --range 0+3000 --sdlba 5000 --via host --verify --hostnqn {'n' * 223}"
    with secured(tls=SHA384_TLS_KEY) as target:
        assert nvmecopy(f"{job} --tls-key {SHA384_TLS_KEY}", target.url).code == 0


def established():
    offer = psk.derive(KEY, HOST, LAB, 1, compat=False)
    host, target = HostSession(offer, "sha256"), TargetSession(KEY, lambda _: offer)
    while not target.established:
        host.decrypt(target.outgoing())
        target.decrypt(host.outgoing())
    return host, target


def test_a_python_whose_openssl_is_built_in_uses_the_systems(monkeypatch):
    monkeypatch.setattr(libssl, "find_spec", lambda _: None)
    monkeypatch.setattr(libssl, "load", libssl.load.__wrapped__)
    host, target = established()
    host.encrypt(b"copy")
    assert target.decrypt(host.outgoing()) == b"copy"


def test_the_records_before_a_damaged_one_are_delivered_and_then_the_stream_fails():
    host, target = established()
    target.encrypt(b"sound")
    target.encrypt(b"damaged")
    records = target.outgoing()
    ours, theirs = socket.socketpair()
    with ours, theirs:
        stream = TlsStream(ours, host, b"")
        theirs.sendall(records[:-1] + bytes([records[-1] ^ 1]))
        assert stream.fill() and stream.received[: stream.end] == b"sound"
        assert stream.wait(0)
        with pytest.raises(TlsError, match="bad record mac"):
            stream.fill()


def test_what_counts_as_written_is_just_what_the_target_can_decrypt():
    host, target = established()
    data = bytes(range(251)) * RECORD_SIZE
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 10_000)
        stream = TlsStream(ours, host, b"")
        stream.unsent += [data[:24], b"", data[24:]]
        decrypted = bytearray()
        while stream.unsent:
            stream.flush()
            decrypted += target.decrypt(theirs.recv(len(data)))
            assert len(decrypted) == stream.written
    assert decrypted == data
