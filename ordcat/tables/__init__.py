"""What users bring, read into one validated and labelled Table. Private."""
