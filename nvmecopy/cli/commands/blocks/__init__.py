"""The commands that read and write an extent of blocks."""
