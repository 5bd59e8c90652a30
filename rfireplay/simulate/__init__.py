"""Synthetic acquisitions, RFI and bursts."""
