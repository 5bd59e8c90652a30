"""Tells the sky from interference: a label and a reason for each event."""
