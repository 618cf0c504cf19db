"""The logit model."""
