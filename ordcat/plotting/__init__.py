"""Plots take labelled numbers and return the figure; matplotlib loads on use."""
