"""One engine for every model that is a log-linear part plus products of vectors.

``log p = design @ effects + sum over terms of the product of the term's factors``
"""
