"""The `conform` command."""
