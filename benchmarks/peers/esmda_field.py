"""ES-MDA from iterative_ensemble_smoother on a Darcy field, from exact draws of the prior."""

import json
import sys
from pathlib import Path

import numpy as np
from iterative_ensemble_smoother import ESMDA

sys.path.append(str(Path(__file__).parents[2]))
from benchmarks import darcy

side, recharge, sigma, seed, runs, passes = json.loads(sys.argv[1])
model, _, data = darcy.problem(side, recharge, sigma, seed)
rng = np.random.default_rng(seed)
smoother = ESMDA(np.full(len(data), sigma**2), data, passes, rng)
ensemble = darcy.prior_draws(side, runs // passes, rng).T
for _ in range(passes):
    smoother.prepare_assimilation(Y=np.array([model.heads(each) for each in ensemble.T]).T)
    ensemble = smoother.assimilate_batch(X=ensemble)
print(
    json.dumps([ensemble.mean(axis=1).tolist(), *np.quantile(ensemble, [0.05, 0.95], 1).tolist()])
)
