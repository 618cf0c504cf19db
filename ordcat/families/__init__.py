"""The mathematics of each model: a folder a family. Private."""
