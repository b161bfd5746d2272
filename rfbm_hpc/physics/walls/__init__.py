"""Wall rules: their keys, the table that gives each wall one, and what they do with a step."""
