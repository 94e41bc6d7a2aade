"""The `sim` commands."""
