"""The variance kernel, and replication."""
