"""The burst guard, which keeps bright or wide pulses from being clipped or detrended.

A clipper cannot tell a bright burst from RFI. So the guard finds the dispersed pulses of a window first and
subtracts a model of each. The chain cleans what is left, and the models are added to its output.
Read `guard.py` first, which runs the others in turn:

1. `normalised.py` puts the raw window and its margins in units of each channel's noise.
2. `finder.py` dedisperses that coarsely, and lists what may be a pulse.
3. `pulse_fit.py` measures each one's sweep, width and subbands, rejects blips and red noise, and gives the
   height of the others by subband and time.
"""
