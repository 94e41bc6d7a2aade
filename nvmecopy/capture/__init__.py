"""Text and packet captures to decoded records and findings."""
