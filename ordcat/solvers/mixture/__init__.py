"""The likelihood of a mixture of independent items, and EM for it."""
