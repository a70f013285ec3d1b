"""The constants that trade runs for accuracy, gathered by step.

`python -m benchmarks.yardstick.sensitivity` halves and doubles each.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Waves:
    # A wave has this many runs for each unknown that it must resolve, plus four.
    runs_an_unknown: float = 3
    # The most runs in a wave, unless `members` asks for more.
    widest: int = 30
    # The most waves for one hypothesis in one window.
    most: int = 8
    # So many waves' worth of runs are kept from window to window.
    kept: float = 6
    # The emulator's own estimate of its error stands in for a check while it is at most this share
    # of the allowed error.
    trusted: float = 0.5
    # A check that ends above this many times the allowed error raises `not_converged`.
    tolerable: float = 2
    # In a check, a draw from the posterior's edge weighs this share of a random one.
    edge_weight: float = 0.3
    # The peak is sought on the model itself once this many waves have not settled it.
    patience: int = 3
    # A point is ruled out if it fits badly even with the emulator wrong by this many deviations.
    doubt: float = 2
    # A miss counts up to this many times the allowed error. So the emulator may be far off over one
    # fortieth of the posterior, which is half of what lies beyond an interval's end.
    worst: float = 40
    # A draw at which the model fails counts as a miss of this size.
    failure: float = 5
    # An emulator that expects less than this share of the allowed error is checked by few runs,
    sure: float = 0.03
    # which are so many.
    fewest: int = 5
    # Runs that explore lie between a draw of the posterior and one of the prior, at least this far
    # along.
    nearest: float = 0.01


@dataclass(frozen=True)
class Sampling:
    # Searches on the emulator start from so many of the best runs, and of the best hypotheses.
    best_runs: int = 8
    # Starts from the prior, from which the emulator's peaks and ridges are found.
    starts: int = 32
    # So many are taken where the Gaussians at those do not describe the posterior.
    more_starts: int = 192
    # So many are taken on the model itself.
    model_starts: int = 256
    # The most blocks of Metropolis moves.
    blocks: int = 8


@dataclass(frozen=True)
class Search:
    # A poor fit is sought again from so many far starts that fit well,
    starts: int = 3
    # and again whenever the record has grown by this factor.
    growth: float = 1.5
    # A difference moves the outputs by this share of the noise, to stand clear of their rounding.
    effect: float = 0.3


@dataclass(frozen=True)
class Changes:
    # A change in one more parameter is this many times as likely.
    further: float = 0.5
    # A scan gives cause at a p-value up to so many times the rate, as its Bayes factors are rough.
    cause: float = 10
    # One whose responses are only guessed gives it at a p-value that is so many times larger again.
    guessed: float = 4
    # Jumps in so many parameters are tried in full.
    tried: int = 4
    # The model is searched from so many of those starts, each with other jumps,
    searches: int = 2
    # for so many steps.
    iterations: int = 6
    # A date is given up once it is this many nats below the best. That is far, since one
    # linearisation judges distant dates poorly.
    hopeless: float = 8
    # Another kind of change is fitted in the place of the latest if its scan has this p-value,
    contest_p_value: float = 0.03
    # and again only once the time since that change has grown by this factor.
    contest_growth: float = 1.3
    # A change that is flagged only as another kind than was proposed has this share of the rate.
    # The kinds' statistics are close, so most of those records would be flagged anyway.
    other_kind_share: float = 0.25
    # A sensor is blamed in the place of the system only at odds that Jeffreys calls substantial.
    sensor_odds: float = 3
    # The prior odds that the noise has grown, within the dates that are searched.
    louder_odds: float = 0.1
    # A shift that was not flagged is fitted again, unless the odds against it were this strong.
    refuted_odds: float = 20
    # The search for a shift also starts from so many draws of the new values.
    draws: int = 96


WAVES, SAMPLING, SEARCH, CHANGES = Waves(), Sampling(), Search(), Changes()
