"""The `bench` command, with its chart and its picture."""
