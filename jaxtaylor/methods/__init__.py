"""The five Taylor methods: their weights, their coefficients of f, and their stability."""
