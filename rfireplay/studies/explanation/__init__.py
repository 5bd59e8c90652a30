"""`explain`: where in the chain and the search a burst lost its S/N.

Read `api.py` first. It fits the burst's width and band to the raw data with `fit.py`, measures it after each
step with `stages.py`, and returns the table and sentences of `result.py`.
"""
