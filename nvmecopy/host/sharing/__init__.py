"""What else can reach a job's namespaces: other hosts, an administrator, or a lost connection."""
