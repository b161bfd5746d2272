"""Fits power laws to results.

`fits` is the entry point. It takes the default range and the systematic error from `ranges`, the
fit itself from `power_law`, the expected exponent from `theory`, and the test for a stationary
state from `stationary`. It returns the `Fit` of `record`. `extrapolation` takes several fits to the
limit of infinite size, and `fibres` fits traced fibres instead of a result.
"""
