"""Peak-gain design with automatic sizes, by splitting on FFT windows."""
