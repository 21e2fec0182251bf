"""Models that behave as MATLAB's do: their arithmetic, their properties and their classes."""
