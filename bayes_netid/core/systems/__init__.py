"""Linear systems: transfer functions, their poles, sampling and characteristics."""
