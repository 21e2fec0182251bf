"""Local tuning of a controller of a fixed order."""
