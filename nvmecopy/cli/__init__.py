"""Click commands, rendering and the shell. The only package that prints."""
