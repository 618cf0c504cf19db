"""Log-linear models with rc() terms."""
