"""What the benchmarks share: timing, the peers, and a reaction network."""
