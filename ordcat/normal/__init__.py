"""Inference from an estimate and its covariance alone."""
