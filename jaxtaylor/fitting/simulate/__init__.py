"""From experiments to predictions with their derivatives, many to one call."""
