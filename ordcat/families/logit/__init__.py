"""Logit models."""
