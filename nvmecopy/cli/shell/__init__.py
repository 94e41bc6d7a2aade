"""The interactive shell and its scripts."""
