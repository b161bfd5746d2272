"""The physics of a run: walls, forces, starts and equations of motion. `system.py` joins them."""
