"""Ordinal regression for clustered and repeated data."""
