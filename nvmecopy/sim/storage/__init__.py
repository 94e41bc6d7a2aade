"""Where a simulated subsystem keeps its blocks and state: memory, or an image file."""
