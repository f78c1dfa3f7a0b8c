"""Where uq meets the solver."""
