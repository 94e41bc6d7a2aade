"""Identify data structures, and the facts that are drawn from them."""
