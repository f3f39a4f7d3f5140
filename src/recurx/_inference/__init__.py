"""What every model shares: the solver, the sandwich, the resampler and the result."""
