"""The Laplace–Adomian decomposition and the differential transform, derived from the equations."""
