"""The kernels of a mask: finding a pixel, distances from walls, and the Shape made of them."""
