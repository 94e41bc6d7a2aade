"""Profiles, which describe a simulated drive. The YAML files here are those that are shipped."""
