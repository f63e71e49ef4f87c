"""Figures of a fit, and the page that holds them. They are drawn from plain arrays and text."""
