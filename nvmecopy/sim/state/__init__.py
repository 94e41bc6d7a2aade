"""The state that all controllers of a simulated subsystem share."""
