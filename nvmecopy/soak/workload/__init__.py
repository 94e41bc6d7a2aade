"""The commands that a soak sends. rounds.py is the way in, and nothing here sends a command."""
