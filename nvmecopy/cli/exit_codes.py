"""The exit codes of the command line."""

from __future__ import annotations

OUTPUT_FAILED = 3  # not 2, which promises that nothing was written to the device
INTERRUPTED = 130
CLOSED_PIPE = 141  # what a shell reports for SIGPIPE
