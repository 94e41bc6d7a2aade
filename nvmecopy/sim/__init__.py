"""The simulated subsystem, its media, faults and TCP server. It sees only bytes."""
