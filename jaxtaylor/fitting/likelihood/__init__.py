"""The noise, the priors and the loss that they make."""
