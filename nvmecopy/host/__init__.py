"""A device as an object; running, verifying and resuming jobs; conformance."""
