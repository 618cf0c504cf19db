"""An order on any estimate, through the likelihood of its normal law."""
