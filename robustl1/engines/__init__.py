"""The searches. Each yields candidates and bounds to the driver."""
