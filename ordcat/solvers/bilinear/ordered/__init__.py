"""The plain RC model with both sides ordered, in small tables with empty cells.

Its local log odds ratios are ``a[k] * b[l]``, the products of the gaps between scores.
In the logs of the gaps, a tie and a maximum at infinity are both a straight way out.
"""
