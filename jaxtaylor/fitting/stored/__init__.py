"""Results and checkpoints in files."""
