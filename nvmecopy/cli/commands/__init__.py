"""The commands. Each parses, makes one call and renders."""
