"""Find the sparse equations behind a time series: iterative SINDy in PyTorch."""
