"""Batch-first numerical code: arrays in, arrays out. Private."""
