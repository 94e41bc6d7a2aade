"""Keys as text, and the derivation of a TLS PSK."""

import base64

import pytest

from nvmecopy.errors import InputError
from nvmecopy.protocol.fabrics import psk
from nvmecopy.protocol.fabrics.keys import DHCHAP_FORMAT, TLS_FORMAT, parse_key
from nvmecopy.text.redaction import hide_secrets
from tests.protocol.helpers import HOST, LAB, SECRETS, SHA384_TLS_KEY, TLS_KEY

KEY = parse_key(TLS_KEY, TLS_FORMAT, "here")


def test_the_keys_of_nvme_cli_are_read():
    keys = [parse_key(text, DHCHAP_FORMAT, "here") for text in SECRETS]
    assert [(key.hash, len(key.secret)) for key in keys] == [(0, 32), (1, 32), (2, 48), (3, 64)]
    assert (keys[0].secret, KEY.secret) == (b"\x20" * 32, b"\x11" * 32)
    assert "x11" not in repr(KEY) + repr(psk.offers(KEY, HOST, LAB)).replace(HOST, "")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SECRETS[1].replace("TAqi", "TAqj"), "damaged: its checksum"),
        (SECRETS[1][:-9], "damaged: a secret does not have 26 bytes"),
        (SECRETS[1].replace("TAqi", "TA*i"), "damaged: its third part is not base64"),
        (SECRETS[1].replace("TAqi", "TAé"), "damaged: its third part is not base64"),
        (SECRETS[1].replace(":01:", ":04:"), "not from 00 to 03"),
        (SECRETS[1] * 2, "not one key"),
        (SECRETS[1][10:], "not a DH-HMAC-CHAP secret"),
        (TLS_KEY, "this is a TLS key"),
    ],
)
def test_a_bad_key_is_explained_and_not_shown(text, words):
    with pytest.raises(InputError, match=words) as caught:
        parse_key(text, DHCHAP_FORMAT, "here")
    assert text[16:24] not in str(caught.value)


def test_the_identity_is_that_of_each_libnvme():
    """The first digest is what nvme-cli 2.13 prints, and the second has RFC 8446's label."""
    old, new = (psk.derive(KEY, HOST, LAB, 1, compat=each).identity for each in (True, False))
    assert old == f"NVMe1R01 {HOST} {LAB} mPhoBqKLzNmrk+1/hxtadKBBOBqmYhV2MPIcarjgw8Q="
    assert new == f"NVMe1R01 {HOST} {LAB} GYIqq3snsidECY345yYa5kHtmW6Av0ek8Tj9Hc+VnGw="
    assert psk.parse_identity(new, [LAB]) == (HOST, LAB, 1)
    assert psk.parse_identity(f"NVMe0R01  {LAB}", [LAB]) == ("", LAB, 0)
    assert psk.parse_identity(f"NVMe0G01 {HOST} {LAB}", [LAB]) is None


@pytest.mark.parametrize(
    ("version", "compat", "expected"),
    [
        # From OpenSSL's own HKDF and TLS13-KDF, with the inputs of SPDK and newer libnvme.
        (0, False, "6722a4074314ff5fbc016610753c8d0be052911c884ef688ec2cffe67a190c05"),
        (1, False, "9987dd4d363b835c6d9a2acb98fddc2e357a1a326ab5bbec839f1482660a9ade"),
        # What nvme-cli 2.13 put in the kernel's keyring.
        (0, True, "69a52a0ec85551af19a14389dc9f3c1e7b424ac947562095b27eda936aa9a272"),
        (1, True, "2933bfec7f7272fc4b5f0bef4d03b386b73df0df2c24a2028e54a2e9f71a4242"),
    ],
)
def test_the_psk_is_that_of_other_implementations(version, compat, expected):
    assert psk.derive(KEY, HOST, LAB, version, compat=compat).key.secret.hex() == expected


def test_a_sha_384_key_gives_the_psks_that_nvme_cli_2_13_puts_in_the_keyring():
    key = parse_key(SHA384_TLS_KEY, TLS_FORMAT, "here")
    old, new = (psk.derive(key, HOST, LAB, version, compat=True) for version in (0, 1))
    digest = "h0y8qyIbAUom0ur5iIVwVnCOlBpI4kA6DAutbpPNgiLRYFWzGezjD1DPgpHdISi1"
    assert (old.identity, new.identity) == (
        f"NVMe0R02 {HOST} {LAB}",
        f"NVMe1R02 {HOST} {LAB} {digest}",
    )
    assert [base64.b64encode(each.key.secret) for each in (old, new)] == [
        b"APnFQObxJc+PVEzu0DJQS/h6XJECEc7xBp0BxCdPYSqe3qFF5jPeGUDqu25gKb61",
        b"RxExYNelnVpGHYtDzyiya4nllE4LBHHhf3yw8uA/1g23PVo9jRZULLbz62frMLQw",
    ]


def test_long_names_have_only_identities_of_version_1():
    assert [each.identity[:5] for each in psk.offers(KEY, "n" * 200, LAB)][2:] == ["NVMe0"] * 2
    assert [each.identity[:5] for each in psk.offers(KEY, "n" * 223, LAB)] == ["NVMe1"] * 2


@pytest.mark.parametrize("form", ["{}", '"{}"', '"{}",'])
def test_a_secret_may_be_copied_from_json_with_its_escapes(form):
    escaped = form.format(SECRETS[2].replace("/", "\\/"))
    assert parse_key(escaped, DHCHAP_FORMAT, "here") == parse_key(SECRETS[2], DHCHAP_FORMAT, "here")


@pytest.mark.parametrize("identity", [f"NVMe0R01 {HOST} {LAB}", f"NVMe1R02 {HOST} {LAB} bm8="])
def test_a_line_exported_from_the_keyring_is_not_taken_for_a_key(identity):
    with pytest.raises(InputError, match=r"derived PSK.* Give the configured key") as caught:
        parse_key(f"{identity} {TLS_KEY}\n", TLS_FORMAT, "here")
    assert TLS_KEY[16:24] not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (f"nvme connect -S {SECRETS[2]} -q a", "nvme connect -S <hidden> -q a"),
        (f"'{TLS_KEY[:40]}...' is odd", "'<hidden>...' is odd"),
        (f"list --tls-key='{TLS_KEY[16:]}'", "list --tls-key='<hidden>'"),
        (f"list --dhchap-secert \\\n {SECRETS[1][3:]}", "list --dhchap-secert \\\n <hidden>"),
        (f"-S {SECRETS[1].replace(':01:', ':1:')} -q a", "-S <hidden> -q a"),
        (f"-S {SECRETS[1].replace(':01:', ':')} -q a", "-S <hidden> -q a"),
        (f"-S {SECRETS[1].replace('-1:', '1:')} -q a", "-S <hidden> -q a"),
        (f"-S '{SECRETS[1][:30]}\n{SECRETS[1][30:]}' -q a", "-S '<hidden>' -q a"),
        (f"-S {SECRETS[1][:30]}\\\n{SECRETS[1][30:]} -q a", "-S <hidden> -q a"),
        (f"--dhchap-secret '{SECRETS[1][:30]} {SECRETS[1][30:]}'", "--dhchap-secret '<hidden>'"),
        *[(f"extra argument ({each[10:]})", "extra argument (<hidden>)") for each in SECRETS],
        (f"list --kxchap-secret {SECRETS[1][3:40]}", "list --kxchap-secret <hidden>"),
        ("-S " + SECRETS[2].replace("/", "\\/"), "-S <hidden>"),
        (repr(SECRETS[2][10:].replace("/", "\\/")), "'<hidden>'"),
        ("a\\/b", None),
        (f"{'/disk' * 9}/ab: cannot read it", None),
        (f"-S {SECRETS[1][:30]}-{SECRETS[1][30:]} -q a", "-S <hidden> -q a"),
        ("list --tls-key @/etc/nvme/keys/a-long-name", None),
        ("--tls-key (/etc/nvme/keys/a-long-name): it starts with NVMeTLSkey-1.", None),
    ],
)
def test_secrets_are_hidden_and_their_files_are_not(text, shown):
    assert hide_secrets(text) == (shown or text)
