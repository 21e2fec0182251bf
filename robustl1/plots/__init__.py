"""Pictures of results. matplotlib is imported on first use, and ``show`` is never called."""
