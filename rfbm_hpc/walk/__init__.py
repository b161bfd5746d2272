"""Wall rules, forces, starts, and the one stepping loop."""
