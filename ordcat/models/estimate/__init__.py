"""An order on the fits of other models, on imputations, and on many outcomes."""
