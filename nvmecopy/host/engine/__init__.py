"""The engine: one loop that keeps many commands in flight."""
