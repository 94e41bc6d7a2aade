"""Readers for the lines that kernels and tools print, one module for each program."""
