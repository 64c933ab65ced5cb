"""A fitted equation as transfer functions: free runs and forecasts."""
