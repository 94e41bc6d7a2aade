"""Lets a test pass one transport off as another kind."""


def set_traits(transport, **changes):
    transport.traits = transport.traits._replace(**changes)
