"""Minimising. Everything here sees a loss, a gradient and a matrix, and no differential equation."""
