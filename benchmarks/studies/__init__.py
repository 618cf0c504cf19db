"""Seeded simulation studies, each with a quick and a full size."""
