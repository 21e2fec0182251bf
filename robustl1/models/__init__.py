"""Physical models: linear fractional forms over uncertain parameters, dynamics and delays."""
