"""Power laws: their ranges, fits, errors and expected values."""
