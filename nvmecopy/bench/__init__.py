"""Timing Copy beside Read plus Write, in scratch areas."""
