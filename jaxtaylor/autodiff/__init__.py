"""Derivatives of a solve, of every order and in every mode, through one call."""
