"""Hexadecimal dumps: from rows of text to bytes, and from bytes to a structure."""
