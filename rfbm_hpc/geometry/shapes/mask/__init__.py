"""The shape that an image or a volume draws. `anatomy` reads the files."""
