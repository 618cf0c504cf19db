"""Goodman's association models."""
