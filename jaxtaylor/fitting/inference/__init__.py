"""How well the data determine the parameters, and what follows from them."""
