"""The handlers of commands. Each takes a CommandContext, and raises Refusal to fail."""
