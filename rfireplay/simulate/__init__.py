"""Synthetic acquisitions, and synthetic bursts for them and for real data."""
