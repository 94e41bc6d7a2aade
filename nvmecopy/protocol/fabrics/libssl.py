"""OpenSSL's libssl, through ctypes.

Python's `ssl` module cannot do what NVMe/TCP needs. It has pre-shared keys only from 3.13, pairs
them only with SHA-256, and always offers every TLS 1.3 suite. SPDK then picks a suite that the key
cannot serve.
"""

from __future__ import annotations

import ctypes
import glob
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from ctypes import POINTER, c_char_p, c_int, c_long, c_size_t, c_ulong, c_void_p
from functools import cache
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

from nvmecopy.errors import InputError

# From OpenSSL's headers.
TLS1_3_VERSION = 0x0304
SSL_CTRL_SET_MIN_PROTO_VERSION = 123
SSL_VERIFY_PEER = 1
SSL_ERROR_WANT_READ = 2
SSL_ERROR_ZERO_RETURN = 6
TLSEXT_TYPE_PSK = 41
ClientHelloCallback = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
# Each is given the connection first, and the place for the key's SSL_SESSION last.
UseSessionCallback = ctypes.CFUNCTYPE(
    c_int, c_void_p, c_void_p, POINTER(c_char_p), POINTER(c_size_t), POINTER(c_void_p)
)
FindSessionCallback = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t, POINTER(c_void_p))

# Each function's result, and then its arguments. OpenSSL has had all of them since 1.1.1.
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "BIO_ctrl_pending": (c_size_t, c_void_p),
    "BIO_new": (c_void_p, c_void_p),
    "BIO_read": (c_int, c_void_p, c_void_p, c_int),
    "BIO_s_mem": (c_void_p,),
    "BIO_write": (c_int, c_void_p, c_char_p, c_int),
    "ERR_clear_error": (None,),
    "ERR_get_error": (c_ulong,),
    "ERR_reason_error_string": (c_char_p, c_ulong),
    "SSL_CIPHER_find": (c_void_p, c_void_p, c_char_p),
    "SSL_CTX_free": (None, c_void_p),
    "SSL_CTX_new": (c_void_p, c_void_p),
    "SSL_CTX_set_client_hello_cb": (None, c_void_p, ClientHelloCallback, c_void_p),
    "SSL_SESSION_new": (c_void_p,),
    "SSL_SESSION_set1_master_key": (c_int, c_void_p, c_char_p, c_size_t),
    "SSL_SESSION_set_cipher": (c_int, c_void_p, c_void_p),
    "SSL_SESSION_set_protocol_version": (c_int, c_void_p, c_int),
    "SSL_client_hello_get0_ext": (c_int, c_void_p, c_int, POINTER(c_void_p), POINTER(c_size_t)),
    "SSL_ctrl": (c_long, c_void_p, c_int, c_long, c_void_p),
    "SSL_free": (None, c_void_p),
    "SSL_get_SSL_CTX": (c_void_p, c_void_p),
    "SSL_get_error": (c_int, c_void_p, c_int),
    "SSL_is_init_finished": (c_int, c_void_p),
    "SSL_new": (c_void_p, c_void_p),
    "SSL_read": (c_int, c_void_p, c_void_p, c_int),
    "SSL_session_reused": (c_int, c_void_p),
    "SSL_set_accept_state": (None, c_void_p),
    "SSL_set_bio": (None, c_void_p, c_void_p, c_void_p),
    "SSL_set_ciphersuites": (c_int, c_void_p, c_char_p),
    "SSL_set_connect_state": (None, c_void_p),
    "SSL_set_num_tickets": (c_int, c_void_p, c_size_t),
    "SSL_set_psk_find_session_callback": (None, c_void_p, FindSessionCallback),
    "SSL_set_psk_use_session_callback": (None, c_void_p, UseSessionCallback),
    "SSL_set_verify": (None, c_void_p, c_int, c_void_p),
    "SSL_write": (c_int, c_void_p, c_char_p, c_int),
    "TLS_method": (c_void_p,),
}
_SYSTEM_NAMES = ("libssl.so.3", "libssl.so.4", "libssl.so.1.1")
# Homebrew's and MacPorts'. Apple's own libssl ends a process that loads it by its plain name.
_MACOS_FOLDERS = (
    "/opt/homebrew/opt/openssl@3/lib",
    "/usr/local/opt/openssl@3/lib",
    "/opt/local/lib",
)


@cache
def load() -> SimpleNamespace:
    """Return OpenSSL's functions, by their C names. Raises InputError if there is no OpenSSL."""
    for files in _candidates():
        with suppress(OSError, LookupError):
            libraries = [ctypes.CDLL(file) for file in files]
            return SimpleNamespace(**{name: _declare(libraries, name) for name in _FUNCTIONS})
    raise InputError(
        "TLS needs OpenSSL 1.1.1 or later as a shared library, and none was found. Install the "
        "package that has libssl, such as libssl3, openssl-libs or Homebrew's openssl@3."
    )


def _candidates() -> Iterator[list[str]]:
    """Yield the files of each OpenSSL that there may be: Python's own, and then the system's."""
    module = find_spec("_ssl")
    if module and module.origin and module.has_location:
        if sys.platform == "win32":
            folder = glob.escape(os.path.dirname(module.origin))
            yield glob.glob(f"{folder}/libcrypto*.dll") + glob.glob(f"{folder}/libssl*.dll")
        else:
            yield [module.origin]  # a name is also looked up in the libraries that a file links to
    if sys.platform == "darwin":
        yield from ([f"{folder}/libssl.3.dylib"] for folder in _MACOS_FOLDERS)
    else:
        yield from ([name] for name in _SYSTEM_NAMES)


def _declare(libraries: list[ctypes.CDLL], name: str) -> Any:
    for library in libraries:
        if function := getattr(library, name, None):
            function.restype = _FUNCTIONS[name][0]
            function.argtypes = _FUNCTIONS[name][1:]
            return function
    raise LookupError(name)
