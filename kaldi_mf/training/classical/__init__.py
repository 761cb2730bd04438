"""Training the priors and the masks that are not networks."""
