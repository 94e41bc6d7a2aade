"""What a move needs of Linux: holding the partitions that it reaches, and changing their start."""
