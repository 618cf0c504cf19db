"""Ordinal regression with normal random effects."""
