"""The `copy` command."""
