"""The tolerances that several modules share, each with its reason.

They apply to numbers of size about 1: probabilities, log-likelihoods per case, and
slopes in whitened parameters.
"""

from __future__ import annotations

# Floors, which keep a logarithm or a ratio finite and change nothing else.
LEAST_POSITIVE = 1e-300  # near the smallest double
TINY_SQUARE = 1e-200  # for a variance, or a sum of squares
TINY = 1e-100  # its square and its cube can still be inverted
TINY_SINGLE = 1e-30  # it survives in single precision

# What exact arithmetic would make zero, by how much work lies behind the number.
ROUNDING_ERROR = 1e-14  # one sum: some tens of units in the last place
EXACT_ZERO = 1e-13  # a few products of matrices
TRACE_SHARE = 1e-12  # a share that stands for no case, even among a billion
COLLINEAR = 1e-11  # a singular value of a design; years and their squares stay above it
NEGLIGIBLE = 1e-9  # a solved linear system, which may have lost some digits
HALF_PRECISION = 1e-8  # a square root of a rounding error, as singular vectors carry

# What only an iteration has made small.
SOLVED_ZERO = 1e-10  # a row that Newton's method has landed on
SOLVER_ERROR = 1e-7  # what a barrier, or the looser tolerance of a replicate, leaves
SLIGHT = 1e-6  # the slope of a probability that has reached its limit
SAME_FIT = 1e-5  # probabilities of two separate fits that are this close are the same
