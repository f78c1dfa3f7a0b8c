"""Fits of any batch function to data: the best values, the region of each r-level, and the posterior.

The loss is −2 log L throughout. Each search moves all its points together, so that one batch serves a whole step.
"""
