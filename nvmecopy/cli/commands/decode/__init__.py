"""The `decode` command."""
