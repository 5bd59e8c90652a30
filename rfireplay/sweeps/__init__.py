"""Dispersion: when a pulse passes each frequency, sums along that sweep, and which sweeps meet.

Read `delays.py` first. Its functions take a DM as the catalog has it, together with the beam's axes, and
themselves allow for any dedispersion that the data has already had. `sums.py` adds up samples along a sweep,
and `matching.py` compares the sweeps of events with those of bursts.
"""

from rfireplay.sweeps.delays import delay_s, duration_s, extent_s, passing_s, share_of_sweep, smearing_s
from rfireplay.sweeps.matching import COINCIDENCE_S, Tracks, could_explain
from rfireplay.sweeps.sums import PulseSums, RowSums, RunningSums, SweepSums, best_range, block_of, snr_of
