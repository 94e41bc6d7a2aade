"""Where a capture comes from: a file or a live pipe, read as bytes or as lines."""
