"""The notations of a job: range files, tables, flags and captured commands."""
