"""Plan, run, decode and test the NVMe Copy command."""

__version__ = "1.0.0"
