"""One file for each form of figure."""
