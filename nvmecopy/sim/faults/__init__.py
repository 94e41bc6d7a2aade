"""Injected faults: commands that fail, and blocks that are damaged."""
