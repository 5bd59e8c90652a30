"""From files to beams, each one time line with gaps."""
