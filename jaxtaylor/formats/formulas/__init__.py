"""Formulas as a graph, read from MathML and run as JAX programs."""
