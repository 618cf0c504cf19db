"""Solvers for the plain RC model, ``log p = a[i] + b[j] + rows[i] * cols[j]``.

The batch is the last axis here, which makes small tables fast.
"""
