"""--help, the man pages and the completions, all made from the Click tree."""
