"""What the families with a probability for each cell of a table share."""
