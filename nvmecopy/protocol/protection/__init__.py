"""Protection information (PI): guards, block formats and tags."""
