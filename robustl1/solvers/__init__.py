"""Optimization on arrays. Nothing here knows python-control."""
