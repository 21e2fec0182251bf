"""Design to specifications by finite conic programs, which the convex design classes share."""
