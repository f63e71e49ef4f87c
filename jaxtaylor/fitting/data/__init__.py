"""Experiments, and the tables that they come from."""
