"""Plots. Each takes labelled numbers and returns the figure; matplotlib loads on use."""
