"""The probability model."""
