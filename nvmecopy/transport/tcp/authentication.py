"""The host's in-band authentication of one queue, and what its failures mean to a user."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from nvmecopy.errors import TransportError
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.auth_messages import Explanation
from nvmecopy.protocol.fabrics.commands import AuthenticationReceive, AuthenticationSend
from nvmecopy.protocol.fabrics.dhchap import AuthError, HostTransaction
from nvmecopy.protocol.fabrics.keys import Key
from nvmecopy.transport.base import Request, Response

_LONGEST_MESSAGE = 4096


def authenticate(
    name: str,
    execute: Callable[[Request], Response],
    nqns: tuple[str, str],
    key: Key,
    controller_key: Key | None,
) -> None:
    """Run DH-HMAC-CHAP between the host and the subsystem in `nqns`, or raise TransportError."""

    def checked(request: Request) -> bytes:
        response = execute(request)
        # Linux puts a Failure1's explanation where a status belongs when it has no controller key.
        if not response.status.ok:
            message = f"answered with {commands.describe_status(response.status)}"
            raise AuthError(message, response.status.code, by_peer=True)
        return response.data

    def send(message: bytes) -> None:
        checked(Request(bytes(AuthenticationSend(tl=len(message))), data=message))

    def receive() -> bytes:
        command = AuthenticationReceive(al=_LONGEST_MESSAGE)
        return checked(Request(bytes(command), read_length=_LONGEST_MESSAGE))

    transaction = HostTransaction(*nqns, key, controller_key)
    replied = False
    try:
        send(transaction.negotiate())
        reply = transaction.reply(receive())
        replied = True
        send(reply)
        if last := transaction.finish(receive()):
            send(last)
    except AuthError as error:
        if not error.by_peer:
            with suppress(TransportError):
                send(transaction.failure(error))
        if replied and error.explanation == Explanation.AUTHENTICATION_FAILED:
            words = _wrong_key(error, nqns[0], key, controller_key)
        else:
            words = f"authentication failed: the target {error}. Check its log."
        raise TransportError(f"{name}: {words}", sent=False) from None
    except TransportError as error:
        if replied:  # Linux may hang up before its Failure1 has left
            places = " and ".join(each.place for each in (key, controller_key) if each)
            error.add_context(
                after="That was during authentication, so it may have refused the secret in "
                f"{places}."
            )
        raise


def _wrong_key(error: AuthError, hostnqn: str, key: Key, controller_key: Key | None) -> str:
    if controller_key and not error.by_peer:
        return (
            f"the target accepted the host, but did not prove that it has the secret in "
            f"{controller_key.place}: it {error}. That secret is wrong, or this is another target."
        )
    # A target says no more than that authentication failed, so both causes are possible.
    other = ""
    if controller_key:
        other = f", or it has no secret to answer {controller_key.place} with"
    return (
        f"the target refused the secret in {key.place}{other}. Check which secret it holds for the "
        f"host {hostnqn}, and --hostnqn."
    )
