"""H-infinity and H2 controllers from Riccati equations."""
