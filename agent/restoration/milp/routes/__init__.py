"""The model of supply routes: one binary for each way in which each part of the network can be reached.

`region.py` picks the feeders that matter, and `unfolding.py` lists their routes as one tree. On a fixed tree the
branch-flow equations are convex in the binaries, so `tangents.py` can state the limits as cuts, with no flow variables.
`model.py` is the Pyomo model, and `branch_and_cut.py` solves it.
"""
