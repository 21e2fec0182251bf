"""What every call needs, whatever it computes: option checks, the clock, and workers."""
