"""Quantities and constraints, and their binding to a model. Private."""
