"""Reads jobs from range files and flags, and plans their commands. It does no device I/O."""
