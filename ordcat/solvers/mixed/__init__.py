"""The likelihood of a regression with normal random effects, and its exact gradient."""
