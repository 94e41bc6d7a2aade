"""Read, Write and their kin, on runs of blocks of any length."""
