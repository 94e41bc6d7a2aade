"""The notations that people type and save: encodings, numbers and YAML."""
