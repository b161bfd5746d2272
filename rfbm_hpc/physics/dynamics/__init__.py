"""Equations of motion in which a particle carries more than its position."""
