"""Complex surveys: the design, its variance, and its replicates."""
