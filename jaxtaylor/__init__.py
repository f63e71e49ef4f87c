"""A fast, differentiable stiff ODE solver for JAX."""
