"""Tabu search for unbalanced networks, on a rough model by phase that each exact power flow corrects.

`skeleton.py` is the model, `forecast.py` tries every move on it at once, and `walk.py` chooses. It proves nothing.
"""
