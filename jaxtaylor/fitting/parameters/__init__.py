"""Parameters as the user writes them, and as one vector."""
