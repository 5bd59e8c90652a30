"""The numbers that decide a diagnosis, each with its reason. They were chosen on simulated storms.

`tune` shares those of storms and of culprits.
"""

# What a storm is (storms.py)
MOMENT_S = 0.25  # events this close count as one moment, so that one burst in many beams is no storm
FEWEST_MOMENTS = 4  # in a storm. A beam of CHIME/FRB sees only a few false events in a calm hour
LEAST_PER_MINUTE = 2.0  # moments, which is tens of times that calm rate
SPARSE_MOMENTS = 8  # so many are a storm at any rate, if no lull parts them
SHORTEST_LULL_S = 20.0  # of quiet that ends a dense storm
LONGEST_LULL_S = 300.0  # of quiet that ends a sparse one. A source's transit lasts about as long
LULL_SPACINGS = 20  # between those two, a lull is this many times the storm's median spacing

# Which events the sky explains (storms.py)
LEAST_SWEEP_WIDTHS = 10  # a pulse that crosses the band in fewer of its widths is not known to be dispersed
BRIGHT_SNR = 20.0  # a fainter burst causes no side events
MOST_BRIGHT = 200  # bursts whose side events are sought, which bounds the cost
BROADBAND = 0.5  # an event is broadband if its `concentration` is below this
CLIPPED = 4  # a source's pulses may be this many times brighter than what the clippers leave of them

# What a culprit is (culprits.py)
MOST_SUBBANDS = 1024  # the resolution of CHIME's static mask
SMALLEST_CELL = 8  # samples in all; what is smaller is the work of any chain's own clippers
LONGEST_CELL = 256  # samples; detrenders remove what is slower
FEWEST_ROWS = 8  # of cells across the band; they also remove what is wider
SIGNIFICANT = 8.0  # sigma. Noise reaches about 3 in the best of the sizes, and a few bursts add as much
SECOND_CULPRIT = 0.2  # of the first one's significance; less than that cannot keep a storm going
HOT_SIGMA = 4.0  # noise passes this in none of 1024 subbands
RANGE_LEVELS = 0.5, 0.2, 0.06  # of the highest excess: the core of a culprit, most of it, and all of it
MOST_RANGES = 32  # more are no short hotfix
RANGE_GAP = 2  # quiet subbands inside one range: a dead channel, or the guard band between transmitters
ROAMS = 0.2  # of the span that a moving culprit was seen in. It may go that much further on either side
STAYS = 0.6  # of the excess that ranges hold in the half of the time that chose them, and so in the other

# How events are traced (tracing.py)
CONTROLS = 8  # shifted copies of a sweep on each side of it, which show the scatter that is not the event's
CONTROL_SPACING = 96  # samples, plus two widths: longer than most RFI stays on, so controls are independent
LOUDEST = 3.0  # times the median variance. A running variance is slow, and has not followed RFI beyond that
MOST_TRACED = 256  # events give each range's share of the S/N to a few percent
FEWEST_TRACED = 16  # give it to a quarter, and are traced whatever that costs
MOST_WINDOWS = 256  # that are cleaned again: 17 minutes at CHIME, which take about a minute
MOST_MEASURED = 2**28  # samples in all channels; these show a culprit of a few percent of the noise
TRACEABLE = 0.3  # of an event's S/N must be in the data. With less, it came from L1's noise fill
GONE = 0.7  # of the S/N that counts. A trace is within 30% of the search, so an event must fall this far

# What looks like a burst, among events that no label settles (tracing.py)
SKY_BAND = 0.04  # of the band: 16 MHz at CHIME, under its narrowest bursts and over a television station
SKY_WIDTHS = 6  # of sweep across that part of the band; with fewer, an undispersed blip fits as well
QUIET = 1.6  # sigma of scatter in the controls, which 16 controls of pure noise seldom reach
RIPPLE = 0.02  # of a burst's S/N, that the detrenders leave as scatter beside it

# Ranges that only the events show, scored in sigma over all of them (tracing.py)
CAP = 4.0  # the most that one event gives, so that a single bright one cannot make a range
WARM = 3.0  # a range grows over subbands above this. Noise passes it in about one of 1024
HOT = 4.5  # a whole range must pass this, which noise does in one diagnosis of 300

# Which ranges are called fixed (tracing.py)
STEADY = 0.5  # a range that is active over this share of a storm is not one that the culprit moved through
SMALL = 0.03  # of the band. Masking it costs bursts about 1.5% of their S/N, so it need not be steady
WIDE = 0.1  # of the band, or 5% of the S/N. Wider ranges are tried too, but only against more clippers
MOST = 0.8  # of the events or of their S/N. It leaves room for the tenth that is untraceable or by chance

# Which hotfix is offered (api.py)
FEWEST_BLAMED = 5  # events; fewer say nothing about a culprit
CURED = 0.9  # of the events. Some of the rest are always chance, which no hotfix removes
WORTHWHILE = 0.5  # of the events; a hotfix that removes fewer is not worth a restart of L1
BETTER = 0.1  # of the events, that a larger hotfix must remove in addition: the scatter of 25 of them
