"""The result file, which is also the checkpoint: writing, reading, continuing and merging it.

Start with `write` and `stored` for the file itself, and `continuation` for what a deck does with
one that exists. Nothing here imports MPI; the writer is handed a `Communicator`.
"""
