"""The adaptive walk, which takes a block of 2^level steps at once wherever that cannot matter.

docs/method/adaptive.md explains the method. The modules, in the order in which to read them:

table      the deck's [adaptive] table, and what the walk cannot do
schedule   at which steps the walk samples, and with which weights
position   a position that does not depend on which blocks led to it
blocks     when a block may be taken whole, and what a wall does to it
loop       the compiled walk of one particle
method     the walk of one run: its schedule, its cost, and the stepper that calls the loop
"""
