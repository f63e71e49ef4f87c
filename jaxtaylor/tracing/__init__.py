"""From the user's Python functions and pytrees to hashable programs on flat vectors."""
