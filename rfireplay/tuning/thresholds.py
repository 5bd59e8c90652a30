"""The numbers that steer a tuning, each with its reason. They were chosen on simulated storms.

Those that define a storm and a culprit are in `studies/diagnosis/thresholds.py`. The values that a move can
take are beside it, in `hotfix.py`.
"""

# Time and memory
BUDGET_S = 300.0  # by default: a wait that an operator can sit through
BUDGET_CHANNELS = 4096  # with more channels, the default budget grows as the trials do
SEARCHING = 0.7  # of the budget. The rest is for the finalists and the held-out data, which are never skipped
EXPECTED_TRIALS = 100  # of each interval, for the progress bar
MOST_SLOTS = 32  # a round has about 14 trials of each interval, so more workers would stand idle
MOST_HELD_BYTES = 2**30  # of input that a task keeps for its trials; more is read again for each
MOST_PROBED_BYTES = 600 * 2**20  # of input that gets bursts, and so is held a second time
MOST_MASK_BYTES = 2**29  # of the masks that one task holds

# What a hotfix may cost (limits.py)
DEFAULT_LOSS = 0.2  # of the S/N. That halves the sky volume at worst, and makes the alerts usable again
DEFAULT_COST = 1.5  # production's chain takes about half of a beam's core, and the search most of the rest
MOST_REAL_LOSS = 0.5  # a real source that loses more of its S/N is being erased
FEWEST_REAL = 3  # real pulses, for their median S/N to mean something

# Which data is used (choosing.py)
LENGTH_S = 64.0  # of an interval: enough for dozens of events, and for sweeps to DM 3000 at CHIME
MOST_SAMPLES = 2**30  # in all the channels of an interval: that length at CHIME's resolution
LONGEST = 3  # times that length, for a culprit so high in the band that its events arrive minutes later
MOST_QUICK_LOOKS = 64  # windows, which cost as much as searching a few intervals
WORTH_A_SEARCH = 0.2  # of the first interval's evidence of a storm, for another to be searched
FEWEST_EVENTS = 4  # in an interval. Fewer could not show a cure
SHORTEST_S = 20.0  # of data that can rule out a storm, or hold the sweeps of injected bursts
FOR_TUNING = 0.6  # of an interval's events and, as far as that allows, of its time. The rest is held out

# How a trial is measured (tasks.py and trials.py)
MARGIN_SNR = 0.5  # an event counts fully from this far below the threshold
FADE_SNR = 0.8  # and e times less for each of these lower: on another day, some such events would be over it
SCREENED_SHARE = 0.5  # of the false events must be in the trees that screen. Those see most of the rest too
FAIR_SAMPLE = 0.2  # of the unchanged chain's events must have passed before a trial can be dropped
CHANCE = 2.0  # events by which a trial may exceed its allowance so far, and go on
PROBED_S = 32.0  # of each interval get bursts: room for DM 800, and for three dozen of them
PROBE_EVERY_S = (
    1.25  # more bursts would raise the variance that coarse clippers measure, and hide one another
)
FEWEST_PROBES = 12  # however short the interval
PROBES_OF_A_CLASS = 5  # are added for each class of burst, since few of a population are in it
HELD_OUT_BURSTS = 80  # give the loss in the whole search to a few percent
MOST_INJECTIONS = 3  # passes over each held-out part to reach that number, each with other bursts

# The score, in units of lost S/N (strategy.py). With the first three, going from 10% of the storm to 1% is
# worth 8% of the S/N, and the last 1% is worth 1%: a hotfix needs a margin, but not at any price.
LEAK_PRICE = 0.6
LEAK_POWER = 0.75
NOISE_LEAK = 0.01  # noise alone leaks a little
MOVE_PRICE = 0.005  # for each move, so that the smaller of two equal cures wins
COST_PRICE = 0.03  # for doubling the time in L1
FRAGILE_WEIGHT = 0.4  # of the loss is that of the fragile classes, which are few in any population
OVER_LIMIT_PRICE = 3.0  # steers the search back within the limits; the choice itself never passes one

# The search (strategy.py)
MOST_MOVES = 4  # in a hotfix, which must stay short enough to review
NARROWBAND = 0.5  # an event with this much of its S/N in a twelfth of the band says where its cause is
SEALED = 0.02  # a hotfix that leaks less is made gentler, and one that leaks more is made stronger
USELESS = 0.85  # a move that leaves this much of a storm is not worth measuring further
LEAST_BAR = 0.15  # no trial is dropped for leaking less, as counts are noisy
PROGRESS = 0.003  # a smaller gain in the score is within its noise
QUOTAS = (6, 4, 3), (6, 4, 2), (8, 3), (8, 3), (10,)  # trials around each leader, round by round
MOST_ROUNDS = 10  # which with those quotas is about a hundred trials
PATIENCE = 2  # rounds without progress, since one may be bad luck
DEAR = 0.15  # a score. The cure of a single culprit seldom costs more
FAR_BEHIND = 2.5  # times the score of a cure. A few steps seldom make up for that
FINALISTS = 3  # the best, one that leaks less, and one with no static ranges
MOST_CONFIRMATIONS = 3  # each may add trees to the screening, and so start the rounds again

# The verdict (result.py)
CURED = 0.1  # of the false events may be left: some are always chance
REDUCED = 0.5  # may be left. A hotfix that does less is not worth a restart of L1
