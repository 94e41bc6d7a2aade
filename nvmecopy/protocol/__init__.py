"""Bytes to and from frozen values, and the rules that make a Copy legal. No I/O."""
