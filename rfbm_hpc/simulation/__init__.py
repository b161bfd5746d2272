"""Advances particles and adds up their measurements, on one process, with no MPI and no files."""
