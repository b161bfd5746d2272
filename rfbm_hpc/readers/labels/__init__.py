"""Values that name regions, and the trees that atlases arrange them in."""
