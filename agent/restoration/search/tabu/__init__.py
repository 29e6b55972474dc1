"""A local search that weighs hundreds of moves at once, on a rough copy of the network. It proves nothing.

`sketch.py` and `demands.py` are that copy, and `layout.py` is the power flow of one of its states. `moves.py` lists
what can be done next and forecasts each result, and `walk.py` chooses.
"""
