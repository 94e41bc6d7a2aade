"""The handlers of commands. Each takes a Call, and raises Refusal to end it with an error."""
