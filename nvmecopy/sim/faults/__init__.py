"""Ways to go wrong on purpose: damaged blocks, failing commands, power losses and lies."""
