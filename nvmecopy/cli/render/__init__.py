"""Printing: tables, structures, records and progress bars."""
