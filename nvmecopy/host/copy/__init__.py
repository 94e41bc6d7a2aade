"""Preparing, running, verifying and resuming copy jobs."""
