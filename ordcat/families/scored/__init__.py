"""What association models and rc() terms share: estimated scores."""
