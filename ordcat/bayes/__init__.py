"""Priors, samplers, predictive checks and Bayes factors, for every model."""
