"""Moving blocks within a namespace, though source and destination overlap."""
