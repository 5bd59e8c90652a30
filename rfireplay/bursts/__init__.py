"""The burst model, populations of bursts, their injection into data, and matching them to events."""
