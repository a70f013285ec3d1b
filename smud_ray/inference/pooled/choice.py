"""Which way to hold the estimate: in closed form where the model allows it, else as particles."""

from dataclasses import replace

import numpy as np

from smud_ray.errors import InputError
from smud_ray.inference.contract import Paths
from smud_ray.inference.pooled.anchor import Anchor, moments
from smud_ray.inference.pooled.cloud import Cloud, CloudAhead
from smud_ray.inference.pooled.likelihood import Likelihood
from smud_ray.inference.pooled.linear import CURVED, Course, Linear, LinearAhead
from smud_ray.inference.pooled.mixture import quadratic_terms
from smud_ray.inference.pooled.outlook import Outlook
from smud_ray.inference.pooled.segment import Segment
from smud_ray.inference.pooled.tempering import MOST_STAGES
from smud_ray.inference.pooled.work import PARTICLES, SOME_MEMBERS, Work
from smud_ray.inference.summaries import effective_size
from smud_ray.study.packets import Packet

Fit = Cloud | Linear
Ahead = CloudAhead | LinearAhead

# The probe reaches this far to each side, in scores. A parameter is straight if its bend is
# below this share of its rise.
_REACH, _STRAIGHT = 1.3, 0.25
# The deviation of a cloud's log density from a Gaussian's, for each parameter, below which a
# line is worth trying.
_ROUND = 0.3
# A line agrees with particles within this many deviations, and this logarithm of their ratio.
_AGREED = 0.4
_REDRAWS = 3
# A second search draws so many times more from the prior.
_MORE_DRAWS = 20


def look_ahead(fit: Fit | None, packet: Packet, work: Work) -> Ahead | None:
    """Advance the members over the packet. None if the budget has no room even for that."""
    fit = _begin(packet, work) if fit is None else _within_budget(fit, work)
    if not work.can_run(len(fit)):
        return None
    ahead = fit.advance((packet,), work)
    in_doubt = packet.t0 == 0 and isinstance(ahead, LinearAhead) and not ahead.is_exact
    if in_doubt and work.has_particles and not _is_straight(packet, work):
        del ahead
        return as_cloud(None, work).advance((packet,), work)
    for attempt in range(_REDRAWS):
        if isinstance(ahead, CloudAhead) or not ahead.is_bent(work.lenience):
            break
        line = ahead.fit
        stale = ahead.line is None or not line.is_centred
        unlucky = ahead.line is None and prefers_line(work)
        if not unlucky and (attempt or not stale or not line.packets):
            if work.has_particles and work.affords(work.particles, (*line.packets, packet)):
                return as_cloud(line, work).advance((packet,), work)
            work.gave_up(PARTICLES)
        redraw = (*line.packets, packet, packet)
        if not stale or not work.affords(work.runners(len(line.mean)), redraw):
            break
        line = line.settled(None, work)[0] if line.packets else Linear.begin(line.course, work)
        ahead = line.advance((packet,), work)
    return ahead


def absorb(
    ahead: Ahead, packet: Packet, work: Work, stages: int = MOST_STAGES
) -> tuple[Fit, Outlook]:
    """The fit with the packet's data, and its outputs for them."""
    if isinstance(ahead, CloudAhead):
        if ahead.cloud.from_time_zero and not work.settings.members:
            # Weights that are too uneven to go on with may still show that a line will do.
            light, fitted = ahead.absorb((packet,), 0)
            if isinstance(simple := _simplified(light, work), Linear) or light.is_healthy:
                return simple, fitted
        cloud, fitted = ahead.absorb((packet,), stages)
        return _simplified(cloud, work), fitted
    fit, fitted = ahead.absorb(packet)
    if fit.error <= CURVED * work.lenience:
        return fit, fitted
    if not work.has_particles or not work.affords(4 * work.particles, fit.packets):
        work.gave_up(PARTICLES)
        return fit, fitted
    return as_cloud(ahead.fit, work).advance((packet,), work).absorb((packet,), stages)


def search_again(found: tuple[Fit, Outlook], packet: Packet, work: Work) -> tuple[Fit, Outlook]:
    """The better of this fit to the first packet, and one from many more draws of the prior."""
    count = work.particles
    if not work.has_particles or not work.affords(2 * _MORE_DRAWS * count, (packet,)):
        return found
    work.did("search")
    other = Cloud.begin(work, _MORE_DRAWS).advance((packet,), work).absorb((packet,), count=count)
    misses = [
        (each.sure().against(packet.readings).residuals ** 2).sum() for _, each in (found, other)
    ]
    return other if misses[1] < 0.9 * misses[0] else found


def _simplified(fit: Cloud, work: Work) -> Fit:
    """Trade particles for a line, if they have gathered where the model is straight."""
    if work.settings.members or not _is_round(fit, work):
        return fit
    line = _as_line(fit, work)
    if line is None or line.error > CURVED / 2:
        return fit
    # A line cannot see a cliff beyond its members, so it must also agree with the particles.
    mean, root = moments(work.prior.to_standard(fit.values(work.prior)), fit.weights)
    white = np.linalg.solve(root, np.column_stack([line.root, line.mean - mean]))
    widths = np.linalg.svd(white[:, :-1], compute_uv=False)
    return line if np.abs([*np.log(widths), *white[:, -1]]).max() < _AGREED else fit


def as_cloud(fit: Fit | None, work: Work) -> Cloud:
    """Particles with their states, for a fit that may have none."""
    work.did("particles")
    if isinstance(fit, Cloud):
        return fit if fit.states is not None else fit.revived(work)
    if work.particles < work.wanted_particles:
        work.gave_up(SOME_MEMBERS)
    if fit is None or (fit.from_time_zero and not fit.packets):
        return Cloud.begin(work)
    prior, count = work.prior, work.particles
    draws = fit.density.draw(count, work.rng)
    scores = prior.to_scores(prior.from_standard(draws[:, fit.course.current]))
    if fit.from_time_zero:
        return Cloud.of(Segment(fit.likelihood, packets=fit.packets), scores, work)
    states = fit.course.starts(count)
    if fit.packets or states is None:
        states = fit.course.replay(draws, work).states
    alive = states.block >= 0
    anchor = Anchor.of(scores, alive / alive.sum(), states, work.rng)
    return Cloud.anchored(anchor, fit.likelihood.folded(fit.misfit), count, work)


def prefers_line(work: Work) -> bool:
    return not work.has_particles or work.lenience > 1


def first_course(work: Work) -> Course:
    return Course(Likelihood(len(work.prior)), np.zeros((0, len(work.prior) + 1)))


def _begin(packet: Packet, work: Work) -> Fit:
    fewest = work.fewest_particles if work.prior.gradual.any() else work.runners(len(work.prior))
    if not work.can_run(min(fewest, work.settings.members or fewest)):
        raise InputError(
            f"[method]: the budget is too small for one window, which takes {fewest} runs of this "
            "model. Raise `budget` or `window_budget`."
        )
    if work.prior.gradual.any():
        return as_cloud(None, work)
    return Linear.begin(first_course(work), work)


def _is_straight(packet: Packet, work: Work) -> bool:
    """Probe each parameter across its prior. A bend in any one could hide a second peak."""
    prior, size = work.prior, len(work.prior)
    low, high = prior.to_standard(prior.from_scores(np.outer([-_REACH, _REACH], np.ones(size))))
    reach = np.diag(high - low) / 2
    probes = (low + high) / 2 + np.vstack([np.zeros(size), reach, -reach])
    runs = work.engine.simulate(Paths.constant(prior.from_standard(probes)), None, [packet])
    sigma = packet.readings.sigma
    outputs = runs.outputs / np.where(
        np.isnan(sigma), 1e-6 * np.abs(runs.outputs).max() or 1, sigma
    )
    middle, above, below = np.split(outputs, [1, 1 + size])
    bend = np.linalg.norm(above + below - 2 * middle, axis=1)
    rise = np.linalg.norm(above - below, axis=1)
    ran = runs.ok[0] & runs.ok[1 : 1 + size] & runs.ok[1 + size :]
    straight = bend <= work.lenience * _STRAIGHT * (rise + 1)
    return bool(np.where(ran, straight, prefers_line(work)).all())


def _within_budget(fit: Fit, work: Work) -> Fit:
    if isinstance(fit, Linear) or len(fit) <= work.allowance / 2:
        return fit
    if fit.from_time_zero and (line := _as_line(fit, work)):
        work.gave_up(PARTICLES)
        return line
    count = min(len(fit), max(int(work.allowance / 4), work.fewest_particles // 2))
    work.gave_up(SOME_MEMBERS)
    return fit.thinned(count, work)


def _is_round(cloud: Cloud, work: Work) -> bool:
    """Whether the density has the shape of a Gaussian wherever there are particles."""
    if not cloud.from_time_zero or cloud.power < 1:
        return False
    prior, held = work.prior, cloud.weights > 0
    weights, standard = cloud.weights[held], prior.to_standard(cloud.values(prior))[held]
    mean, root = moments(standard, weights)
    remote = (np.linalg.solve(root, (standard - mean).T) ** 2).sum(axis=0)
    logs = cloud.likelihood.log(cloud.misfits[held]) - (standard[:, prior.gaussian] ** 2).sum(1) / 2
    # A flat prior that the data leave as it is has no such shape, and needs none.
    basis = np.column_stack(
        [np.ones(len(logs)), quadratic_terms((standard - mean) @ np.linalg.inv(root).T)]
    )
    if (
        3 * basis.shape[1] > effective_size(weights)
        or weights @ (remote > 25 + 4 * len(prior)) > 1e-4
    ):
        return False
    roots = np.sqrt(weights)
    found = np.linalg.lstsq(basis * roots[:, None], logs * roots)[0]
    return bool(weights @ (logs - basis @ found) ** 2 < _ROUND**2 * len(prior))


def _as_line(cloud: Cloud, work: Work) -> Linear | None:
    course = replace(first_course(work), packets=cloud.packets, likelihood=cloud.likelihood)
    near = moments(work.prior.to_standard(cloud.values(work.prior)), cloud.weights)
    if not work.affords(2 * work.runners(len(work.prior)), cloud.packets):
        return None
    fit, line = Linear.begin(course, work, near).settled(None, work, steps=2)
    return fit if line else None
