"""Factor and solve λM - hJ for a few shifts λ at once."""
