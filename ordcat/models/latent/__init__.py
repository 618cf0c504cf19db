"""The latent class model."""
