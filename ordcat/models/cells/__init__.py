"""What the models with a probability for each cell of a table share."""
