"""Figures of results. Each family of figures has a file; `gallery` chooses among them."""
