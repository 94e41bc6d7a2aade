"""What every kind of journal needs: its device, a safe place, and samples of the disk."""
