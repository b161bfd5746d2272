"""Fractional Gaussian noise: a pure function of the seed, the particle, the axis and the step."""
