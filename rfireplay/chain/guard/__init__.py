"""How the burst guard finds and models the pulses of one window. `chain.burst_guard` runs these in turn.

1. `first_look` puts the raw window and its margins in units of each channel's noise.
2. `sweep_finder` dedisperses that coarsely, with `sweep_trials`, and lists what may be a pulse.
3. `pulse_fit` measures each one's sweep, width and subbands.
4. `pulse_checks` rejects blips, rows of blips and red noise.
5. `pulse_model` gives the height of the rest, which is taken out of the data as a `chain.aside.Aside`.
"""
