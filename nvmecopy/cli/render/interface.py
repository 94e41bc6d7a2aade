"""How commands reach a Linux node, as `caps` and `bench` say it."""

from __future__ import annotations

from nvmecopy.transport.base import Traits


def describe_interface(traits: Traits) -> str:
    if traits.why_ioctl:
        return f"Commands go through ioctl, in threads: {traits.why_ioctl}."
    return "Commands go through io_uring, and through ioctl at queue depth 1."
