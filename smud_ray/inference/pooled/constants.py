"""The constants that trade runs for accuracy, gathered by step.

`python -m benchmarks.yardstick.sensitivity` halves and doubles each, on 28 problems with no change.
"Runs" are the median whole runs with it halved and doubled, beside 65 as it is. No setting made a
problem wrong in silence, and the mass stayed between 0.86 and 0.90. One problem more or less that
is too wide, doubted or falsely flagged is within the scatter, and is not mentioned.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Waves:
    # A wave has this many runs for each unknown that it must resolve, plus four. Runs: 54 and 83,
    # and halving it takes two more rounds.
    runs_an_unknown: float = 3
    # The most runs in a wave, unless `members` asks for more. It binds from nine unknowns on.
    widest: int = 30
    # The most waves for one hypothesis in one window. Halving it raises the mean runs by 40%, since
    # the model is then sampled more often.
    most: int = 8
    # So many waves' worth of runs are kept from window to window. Runs: 61 and 65, and halving it
    # takes one more round.
    kept: float = 6
    # The emulator's own estimate of its error stands in for a check while it is at most this share
    # of the allowed error. Runs: 72 and 65.
    trusted: float = 0.5
    # A check that ends above this many times the allowed error has failed. Runs: 65 and 65.
    tolerable: float = 2
    # In a check, a draw from the posterior's edge weighs this share of a random one. Runs: 65, 65.
    edge_weight: float = 0.3
    # The peak is sought on the model itself once this many waves have not settled it. The mean runs
    # rise by 20% and 80%.
    patience: int = 3
    # A point is ruled out if it fits badly even with the emulator wrong by this many deviations.
    # Runs: 57 and 87.
    doubt: float = 2
    # A miss counts up to this many times the allowed error. So the emulator may be far off over one
    # fortieth of the posterior, which is half of what lies beyond an interval's end. Runs: 65, 65.
    worst: float = 40
    # A draw at which the model fails counts as a miss of this size. So one draw in five may fail.
    failure: float = 5
    # An emulator that expects less than this share of the allowed error is checked by few runs.
    # Runs: 67 and 65.
    sure: float = 0.03
    # Those few are so many. Runs: 66 and 65.
    fewest: int = 5
    # Runs that explore lie between a draw of the posterior and one of the prior, at least this far
    # along. Runs: 65 and 72.
    nearest: float = 0.01


@dataclass(frozen=True)
class Sampling:
    # Searches on the emulator start from so many of the best runs, and of the best hypotheses.
    # Runs: 65 and 67.
    best_runs: int = 8
    # Starts from the prior, from which the emulator's peaks and ridges are found. Halving it leaves
    # three problems doubted and two falsely flagged. Doubling it takes 71 runs.
    starts: int = 32
    # So many are taken where the Gaussians at those do not describe the posterior. Runs: 65 and 65.
    more_starts: int = 192
    # So many are taken on the model itself. A basin with 1% of the prior gets one 9 times in 10.
    model_starts: int = 256
    # The most blocks of Metropolis moves. Halving or doubling it changes nothing.
    blocks: int = 8


@dataclass(frozen=True)
class Search:
    # A poor fit is sought again from so many far starts that fit well. Runs: 65 and 65.
    starts: int = 3
    # That is repeated whenever the record has grown by this factor. Runs: 65 and 65.
    growth: float = 1.5
    # A difference moves the outputs by this share of the noise, to stand clear of their rounding.
    # Runs: 65 and 65.
    effect: float = 0.3


@dataclass(frozen=True)
class Changes:
    """These are judged on 14 problems with a shift, by the mean runs."""

    # A scan gives cause at a p-value up to so many times the rate, as its Bayes factors are rough.
    # Halving or doubling it moves the runs by 1%.
    cause: float = 10
    # Under tempering only a large shift can show, and its response is guessed poorly. So the guess
    # gives cause at up to so many times that. On a river, its p-value was 2 to 7 times too large.
    guessed: float = 4
    # Jumps in so many parameters are tried in full. Halving it loses one shift.
    tried: int = 4
    # The search for a shift also starts from so many draws of the new values. With a quarter of
    # them, a cosine's new frequency was taken for one of its aliases.
    draws: int = 96
    # The model is searched from so many of the starts, each with other jumps. Halving it adds 13%
    # to the runs, and doubling it 4%.
    searches: int = 2
    # Each search takes at most so many steps. Halving or doubling it saves under 3%.
    iterations: int = 6
    # A date is given up once it is this many nats below the best. That is far, since one
    # linearisation judges distant dates poorly. At 6 one shift is lost, and 12 takes 14% more runs.
    hopeless: float = 8
    # Another kind of change is fitted in the place of the latest if its scan has this p-value.
    # Halving or doubling it moves the runs by 2%.
    contest_p_value: float = 0.03
    # That, or a suspected change, is tried again once the time since it has grown by this factor.
    # Doubling it saves 7%.
    contest_growth: float = 1.3
    # A change that is flagged only as another kind than was proposed has this share of the rate.
    # The kinds' statistics are close, so most of those records would be flagged anyway.
    other_kind_share: float = 0.25
    # A sensor is blamed in the place of the system only at odds that Jeffreys calls substantial.
    sensor_odds: float = 3
    # The prior odds that the noise has grown, within the dates that are searched. Halving or
    # doubling them loses no shift.
    louder_odds: float = 0.1
    # A change is given up at these odds against it, which Kass and Raftery call strong.
    refuted_odds: float = 20


WAVES, SAMPLING, SEARCH, CHANGES = Waves(), Sampling(), Search(), Changes()
