"""Synthetic acquisitions: a receiver, interference and bursts, written as CHIME would have."""
