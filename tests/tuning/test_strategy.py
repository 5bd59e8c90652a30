"""The guided search on a made-up landscape, where the cost and the effect of each move are known."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd

import rfireplay
from rfireplay.studies import Culprit
from rfireplay.tuning.hotfix import Clip, HotfixBuilder, MaskRanges, SplineBins
from rfireplay.tuning.limits import as_limits
from rfireplay.tuning.strategy import GuidedSearch
from rfireplay.tuning.trials import Trial

from .conftest import AXES, write


def culprit(df, dt):
    return Culprit(
        df, dt, df * AXES.channel_mhz, dt * AXES.dt_s, 50, 450, 550, 0.25, 1, True, (((450, 550),),)
    )


class TwoCulprits:
    """A spline ends one and a fine clipper the other, which shows only then. Ranges end both, dearly."""

    def __init__(self, builder):
        self.setup = SimpleNamespace(builder=builder, limits=as_limits(0.2, None, None))
        self.culprits, self.deadline = [culprit(16, 128)], math.inf
        self.false_events = pd.DataFrame({"snr": [20.0]})

    def screen(self, builts, most_leak):
        return [self._trial(built) for built in builts]

    def confirm(self, trials):
        return [replace(trial, stage="confirmed") for trial in trials]

    def residue(self, trial):
        return [culprit(2, 4)], self.false_events

    @staticmethod
    def _trial(built):
        moves, ranges = built.hotfix.moves, built.hotfix.has_ranges
        smooth = any(isinstance(move, SplineBins) for move in moves)
        fine = any(isinstance(move, Clip) and (move.df, move.dt) == (2, 4) for move in moves)
        loss = sum(0.18 if isinstance(move, MaskRanges) else 0.02 for move in moves)
        return Trial(built, "screened", 0 if ranges else 1 - (smooth + fine) / 2, 0, 0.1, {"all": loss})


def test_two_culprits_get_a_cheap_move_each_and_not_ranges_over_both(small, tmp_path):
    (beam,) = rfireplay.find_beams(write(tmp_path / "a.fil", np.zeros((AXES.nfreq, 4096), np.float32))).beams
    builder = HotfixBuilder(rfireplay.load_chain(small["chain"]), beam, offline=True)
    best = GuidedSearch(TwoCulprits(builder)).run()[0]
    assert {type(move) for move in best.tried.hotfix.moves} == {SplineBins, Clip}
    assert (best.leak, best.losses["all"]) == (0, 0.04)
