"""Readers of images, volumes and ontologies. They work on bytes, and only rank 0 calls them."""
