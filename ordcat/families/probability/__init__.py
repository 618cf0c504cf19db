"""Cell probabilities under constraints."""
