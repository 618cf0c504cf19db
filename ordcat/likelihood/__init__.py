"""A likelihood by unit under constraints: what every model is fitted through."""
