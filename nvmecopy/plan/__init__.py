"""Range files and flags to a job; a job and device facts to commands. No device I/O."""
