"""Fractional Gaussian noise, as a pure function of the seed, the particle, the axis and the step.

table, source       the deck's [noise] table, and the noise of a run from any generator
philox, white       counter-based random bits, and white Gaussian noise from them
correlation         the covariance and the spectrum that the noise must have
circulant           the generator of whole short trajectories
stream              the generator of long trajectories in constant memory
pieces              the generator of noise that begins afresh at given steps
splitting, tree     the generator of sums of steps, which the adaptive walk needs
overshoot           the constant of the wall shift
scaled_steps        the steps of the exponent solver
fftw                Fourier transforms that round alike in every process
"""
