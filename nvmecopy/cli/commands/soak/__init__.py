"""The `soak` command."""
