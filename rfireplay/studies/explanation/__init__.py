"""`explain`: where in the chain and the search a burst lost its S/N. Read `api.py` first."""
