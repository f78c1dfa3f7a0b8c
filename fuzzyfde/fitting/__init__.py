"""A model fitted to data: the likelihood, the command, and the region that other methods range over."""
