"""Every threshold on which a label depends, with its reason. docs/labels.md says how they were tested.

A "width" is the event's own, as the search fitted it. How the noise around an event is sampled is no
threshold, and is in `evidence.py`.
"""

# Strength, against the local noise

CHANCE_SNR = 6.5  # the best of a search's many trials reaches this against any noise
SURE_SNR = 8.0  # hours of white noise do not reach this
SURVIVING_SHARE = 0.75  # an event owes its S/N to interference if less than this survives the local noise
CLIPPED_SHARE = 0.5  # of the subbands, masked on the sweep: chance masks only one or two
MASK_DIP_SIGMA = 3.0  # a subband counts as masked on the sweep if its kept share dips by this many sigma,
MASK_DIP_SHARE = 0.1  # and by this share, since a steady mask has no scatter

# Spectrum

NARROW = 0.085  # bandwidth over frequency: 34 MHz at 400. The narrowest burst of Catalog 1 spans 42 MHz
REST_SNR = 4.0  # the band beside a narrow range holds nothing if it has less S/N than this,
REST_SHARE = 0.3  # or less than this share of the event's

# Shape

UNDISPERSED_WIDTHS = 0.7  # a shorter sweep costs a pulse under a tenth of its S/N if it is ignored
DISPERSED_WIDTHS = 1.5  # a sweep must be this long before it tells a burst from an impulse
PLAIN_SWEEP_WIDTHS = 10.0  # no blip sweeps so far by chance
COVERED_WIDTHS = 40.0  # beside a longer sweep, an undispersed pulse that covers it counts as local noise
CURVED_WIDTHS = 3.5  # no straight line stays on a sweep that bends by more
FIT_GAIN = 1.1  # one shape beats another by a larger factor than rounding to cells can give,
FIT_SIGMA = 5.0  # and by more S/N, in quadrature, than noise can give
CHIRP_SHARE = 0.6  # of the event's S/N, that a straight line must have: the waterfall blurs a sharp pulse

# Storms

STORM_S = 15.0  # interference within this time says how noisy a subband is
STORM_SIGMA = 4.0  # the third strongest of its events is taken to be at most this far out in that noise
STORM_TAIL_SNR = 9.0  # interference is not Gaussian, so a few of a storm's events reach this
SIMILAR_EVENTS = 3  # so many `rfi` events of its width and band condemn an event that barely passed
SIMILAR_WIDTHS = 2.1  # the factor between widths that are one step of the search apart
LONE_S = 60.0  # a radar comes round again within this time

# Transmitters that sweep

# Within so many seconds, so many events at other DMs are no coincidence; or fewer, if some are plain chirps.
CHIRP_TRAINS = (10.0, 7, 5), (60.0, 12, 8)
PLAIN_CHIRPS = 3  # so many show that there is a transmitter
TRANSMITTER_BAND = 0.6  # of the whole band: a wider spectrum is no transmitter's signature
STANDS_OUT = 1.5  # an event this many times brighter than the third brightest chirp is not one of them
UNRELATED_DM = 0.05  # of the DM: an event further off is not from the same source, however vague its DM
SAME_DM = 0.02  # of the DM: events closer than this count once, so that a repeater is not a train

# Sources that repeat

LULL_S = 300.0  # events further apart are not taken for one source: a transit lasts about as long
MIN_PULSES = 4  # three gaps: one gives a period, and two test it
DM_CONTRAST = 5  # a source has this many times more events at its DM than there are at the DMs around it,
DM_AROUND = 8  # which reach this many times further out
PERIOD_CHANCE = 1e-3  # that events at random times show a period
LEAST_PERIOD_WIDTHS = 6  # with a shorter period, a third of all times would be in step with it
BEAT_PHASE = 0.04  # of a period, by which a pulse may be early or late: a profile has several components
BEAT_NEIGHBOURS = 4  # pulses on either side of an event, of which two must be in step with it
DM_SCATTERS = 5.0  # a pulse's DM is within this many times the median offset of its pulsar's pulses
COUNTED_TURNS = 20  # over which the period is exact enough to say when a pulse is due
RADAR_PULSES = 8  # fewer may be a repeater whose bursts happen to be evenly spaced
RADAR_DARK = 0.08  # of the S/N in a subband: even a steep spectrum leaves more in the rest of the band
LAW_MARGIN = 0.3  # S/N by which rounding to cells can favour the dispersion law over a straight line

# Other beams

SLACK_S = 0.01  # an event's time is good to its width and this, where its S/N is,
SLACK_SAMPLES = 10  # or this, if that is less
LEAST_SWEEP_SHARE = 1 / 30  # of the band's sweep, that fixes a DM: the narrowest burst has no less
VAGUER = 4.0  # the factor by which two beams' fits of one pulse may differ in how exact they are
LIT_ROWS = 3  # a source on one row is in the main lobes of the two beside it, at some frequencies
SIDELOBE = 0.3  # a beam that has less than this share of the S/N may see a bright burst in a sidelobe
SIDELOBE_ROWS = 3  # further off, a sidelobe has under 0.6% of a source
SIDELOBE_ERROR = 2.0  # the factor to which a sidelobe's mean over the band tells a burst's S/N there
DENTED_SHARE = 0.15  # of the subbands, masked on the sweep: more than chance, so the chain has cut the S/N
FADED = 0.6  # of the highest S/N: beams that see the same interference differ by less
VOTE_SHARE = 0.2  # of a group's squared S/N, that gives it a label: a lobe or a storm may spoil most beams
PULSAR_DEG = 2.0  # between beams that see one pulsar, whose sidelobes reach over several rows
REPEATER_DEG = 0.2  # between the fitted positions of one source's bursts, beside their errors
SOURCE_SLACK = 0.5  # of the slack in DM: unlike coincidence, a source has no test of time to back it up
SOURCE_DM = 0.005  # of the DM, by which the shape of a repeater's burst can move it
