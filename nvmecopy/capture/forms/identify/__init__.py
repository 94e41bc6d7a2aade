"""Identify data as text, in the words of several tools."""
