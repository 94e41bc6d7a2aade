"""The layouts of admin and I/O commands."""
