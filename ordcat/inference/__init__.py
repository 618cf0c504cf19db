"""Bootstraps, chi-bar-square tests and model comparison, for every model."""
