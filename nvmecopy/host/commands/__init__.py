"""The device commands other than Copy and the block commands, one module for each kind."""
