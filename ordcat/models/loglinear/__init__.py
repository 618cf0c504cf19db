"""The log-linear model."""
