"""The simplest model that one output supports, and then the one model of all outputs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forerun.errors import InputError
from forerun.offline_design.identification.properties import poles_of
from forerun.offline_design.identification.request import FitRequest
from forerun.offline_design.identification.time_domain.chains import Chain, Guess
from forerun.offline_design.identification.time_domain.noise import whitening_taps
from forerun.offline_design.identification.time_domain.record import Past, Record
from forerun.offline_design.identification.time_domain.regression import Regression, TimeFit
from forerun.offline_design.identification.time_domain.scoring import charge, score, unlikelihood
from forerun.offline_design.identification.time_domain.search import TimeSearch
from forerun.offline_design.identification.time_domain.vetoes import unsupported
from forerun.offline_design.roots import slowest_first

# A pole is an integrator once the data bound it below this, in radians over the whole record.
INTEGRATING = 0.1
# Poles of two outputs that lie within this share of each other may be one.
_NEAR = 0.3
# A fit that leaves this share of the output says nothing of the noise.
_LOST = 0.2
# A search goes to no higher order, unless it is asked to.
_MOST_CHOSEN = 12


class Selection(NamedTuple):
    """The chosen fit, and the best of each order and number of zeros, with its score."""

    fit: TimeFit
    tried: dict[tuple[int, int], tuple[TimeFit, float]]


def select(
    record: Record, request: FitRequest, closed_loop: bool, most: int = _MOST_CHOSEN
) -> Selection:
    singles = [
        _single(record.of_output(i), request, closed_loop, most) for i in range(record.outputs)
    ]
    if record.outputs == 1:
        return singles[0]
    fits = [each.fit for each in singles]
    delay = min(fit.guess.delay for fit in fits)
    for index, fit in enumerate(fits):
        # A plant has one delay, so an output that has more needs poles for the rest.
        more = fit.guess.delay - delay - 2 * fit.deviations.delay / record.period
        if more > 0.25 and request.order is None:
            fixed = replace(request, delay=delay * record.period)
            fits[index] = _single(fit.regression.record, fixed, False, most).fit
    return Selection(_joined(record, fits, request, delay), {})


def _single(record: Record, request: FitRequest, closed_loop: bool, most: int) -> Selection:
    past: Past = "rest" if np.ptp(record.u, axis=0).all() else "idle"

    most_order = max(most, request.simplest.order + 2 * bool(request.order))
    for rounds_left in reversed(range(2 + closed_loop)):
        search = TimeSearch(Regression(record, past, request.stable), most_order)
        fit = search.choose(request.simplest, request.order, request.zeros)
        closest = min(search.fits.values(), key=lambda each: each.squares)
        whiter = _whitened(closest) if closed_loop and rounds_left else None
        likelier = _likeliest_past(search, fit) if rounds_left and not whiter else past
        if likelier == past and not whiter:
            break
        past, record = likelier, whiter or record
    _require_an_answer(search.best(), closest)

    def shape(each: TimeFit) -> tuple[int, int]:
        return each.form.order, max(each.guess.chains[0].terms) - 1

    def is_allowed(each: TimeFit) -> bool:
        order, zeros = shape(each)
        return request.order in (None, order) and request.zeros in (None, zeros)

    # The search stops each fit early, and a root may yet run off. So the choice is polished.
    fits, polished = list(search.fits.values()), set()
    while True:
        allowed = sorted(filter(is_allowed, fits), key=score)
        doubted = unsupported(allowed)
        near = [
            each
            for each in allowed[len(doubted) :]
            if score(each) <= score(allowed[len(doubted)]) + 10
        ]
        if not (rough := [each for each in near[:3] if each not in polished]):
            break
        for each in rough:
            fits[fits.index(each)] = better = _simplified(
                each.regression.refine(each.guess, tolerance=0.01)
            )
            polished.add(better)
    fits = [each for each in fits if each not in doubted]
    scored = sorted(((each, score(each)) for each in fits), key=lambda pair: -pair[1])
    fit = next(each for each, _ in reversed(scored) if is_allowed(each))
    tried = {shape(pair[0]): pair for pair in scored if pair[1] < np.inf or pair[0] is fit}
    return Selection(_with_integrators(fit), tried)


def _likeliest_past(search: TimeSearch, fit: TimeFit) -> Past:
    """A wrong past costs further poles, so the others are tried with fewer too."""
    own = fit.regression
    record, lower = own.record, [f for f in search.fits.values() if f.form.order < fit.form.order]
    if not np.ptp(record.u, axis=0).all():
        return own.past
    pasts: list[Past] = ["rest", "free"]
    pasts += ["idle"] if (record.input_before("rest") != record.idle).any() else []
    starts = [fit, *sorted(lower, key=score)[:1]]
    others = [Regression(record, past, own.stable) for past in pasts if past != own.past]
    fits = [other.refine(start.guess, steps=12) for other in others for start in starts]
    return min([fit, *fits], key=score).regression.past


def _whitened(fit: TimeFit) -> Record | None:
    """The record with a better model of its noise, if there is one.

    Feedback carries the noise into the input, which biases a fit unless the residual is white.
    """
    record = fit.regression.record
    left = fit.regression.left(fit)
    if len(record.whitening[0]) == 1 and left.std() > _LOST * record.y.std():
        # A load that the feedback holds drives a simulated integrator away, and nothing fits.
        return replace(record, whitening=(np.array([1.0, -2, 1]),))
    taps = whitening_taps((left - left.mean())[:, 0])
    old = record.whitening[0] / record.whitening[0][0]
    before, after = (np.convolve(left[:, 0], each, "valid").std() for each in (old, taps))
    if after > 0.85 * before or fit.squares < fit.regression.floor:
        return None
    # Friction leaves a burst at each reversal, which further roots would be fitted to.
    whitened = replace(record, whitening=(taps * left.std() / after,))
    rest = whitened.weighed(left[:, :, None] - left.mean()).ravel()
    kurtosis = ((rest - rest.mean()) ** 4).mean() / rest.var() ** 2
    return replace(whitened, burstiness=float(np.clip(kurtosis / 3, 1, 30)))


def _require_an_answer(fit: TimeFit, closest: TimeFit) -> None:
    record = fit.regression.record
    ones, y = (record.weighed(each[:, :, None])[:, :, 0] for each in (1 + 0 * record.y, record.y))
    flat = y - ones * (ones * y).sum() / ((ones**2).sum() or 1.0)
    is_little = closest.squares > 0.5 * (flat**2).sum()
    if is_little and unlikelihood(record, flat) + charge(record) < score(fit):
        raise InputError(
            "no answer to the input rises above the noise of the output. Check the channels, "
            "or excite the plant harder and for longer."
        )


def _simplified(fit: TimeFit) -> TimeFit:
    """Without the delay, the overshoot and the terms that the data do not call for."""
    while simpler := [fit.regression.refine(guess, steps=12) for guess in _simpler(fit)]:
        best = min(simpler, key=score)
        if not score(best) < score(fit):
            break
        fit = best
    return fit


def _simpler(fit: TimeFit) -> Iterator[Guess]:
    guess = fit.guess
    if not guess.fixed_delay and guess.delay < max(6 * fit.deviations.delay / fit.period, 0.1):
        yield guess._replace(delay=0.0, fixed_delay=True)
    for index, chain in enumerate(guess.chains):
        pairs = chain.poles[chain.poles.imag != 0]
        if len(pairs) and (-pairs.real > 0.7 * np.abs(pairs)).all():
            real = -np.abs(chain.poles) * (1 + 0.1 * np.sign(chain.poles.imag)) + 0j
            yield _with(guess, index, replace(chain, poles=real, is_real=True))
        for source, own in enumerate(chain.terms):
            if own > 1 and len(chain.terms) > 1:
                terms = tuple(count - int(i == source) for i, count in enumerate(chain.terms))
                yield _with(guess, index, replace(chain, terms=terms))


def _with(guess: Guess, index: int, chain: Chain) -> Guess:
    return guess._replace(chains=(*guess.chains[:index], chain, *guess.chains[index + 1 :]))


def _with_integrators(fit: TimeFit) -> TimeFit:
    record, chain = fit.regression.record, fit.guess.chains[0]
    poles = poles_of(fit.plant)
    reach = (np.abs(poles) + 2 * np.abs(fit.deviations.poles)) * len(record) * record.period
    # Two poles near 0 are placed only to the square root of what one is.
    reach = np.sort(reach[poles != 0])
    count = 2 if (reach**2 < INTEGRATING).sum() > 1 else int((reach < INTEGRATING).any())
    if not count:
        return fit
    kept = slowest_first(chain.poles)[count:]
    chain = replace(chain, poles=kept, integrators=chain.integrators + count)
    pinned = fit.regression.refine(_with(fit.guess, 0, chain))
    return _with_integrators(pinned) if score(pinned) < score(fit) else fit


def _joined(record: Record, fits: list[TimeFit], request: FitRequest, delay: float) -> TimeFit:
    """The outputs' own models side by side, and then with each pole that they share only once."""
    pasts = {fit.regression.past for fit in fits}
    past: Past = "free" if "free" in pasts else "idle" if "idle" in pasts else "rest"
    record = replace(record, whitening=tuple(f.regression.record.whitening[0] for f in fits))
    weights = np.array([(fit.squares + fit.regression.floor) ** -0.5 for fit in fits])
    regression = Regression(record, past, request.stable, weights * np.sqrt(len(record)))
    chains = tuple(fit.guess.chains[0] for fit in fits)
    fit = regression.refine(Guess(chains, delay, request.delay is not None))
    for index in range(1, len(chains)):
        merged = True
        while merged:
            merged = False
            for guess in _mergers(fit, index):
                trial = regression.refine(guess)
                # The fewer states are worth having, even where they take more parameters.
                allowed = (max(trial.count - fit.count, 0) + 2) * charge(record)
                if score(trial) < score(fit) + allowed:
                    fit, merged = trial, True
                    break
    if fit.guess.fixed_delay:
        return fit
    return min(
        regression.refine(fit.guess._replace(delay=0.0, fixed_delay=True)),
        fit,
        key=lambda f: score(f) + (f is fit),
    )


def _mergers(fit: TimeFit, index: int) -> Iterator[Guess]:
    """Chain `index` without some of the poles that earlier chains have, the most first."""
    guess, slow = fit.guess, 1 / len(fit.regression.record)
    chain, earlier = guess.chains[index], guess.chains[:index]
    known = np.concatenate([np.append(each.poles, [0] * each.integrators) for each in earlier])
    apart = np.abs(chain.poles[:, None] - known).min(axis=1) / (np.abs(chain.poles) + slow)
    pinned = min(chain.integrators, int((np.abs(known) < slow).sum()))
    options = [(apart < _NEAR, pinned), (apart < _NEAR / 10, pinned), (apart < 0, min(pinned, 1))]
    options += [(apart == each, 0) for each in np.unique(apart[apart < _NEAR])]
    seen = {(np.zeros(len(apart), bool).tobytes(), 0)}
    for dropped, integrators in options:
        if (dropped.tobytes(), integrators) not in seen:
            seen.add((dropped.tobytes(), integrators))
            poles, left = chain.poles[~dropped], chain.integrators - integrators
            order = len(poles) + left
            terms = tuple(order + (count > chain.order) for count in chain.terms)
            yield _with(guess, index, Chain(poles, left, terms, True, chain.is_real))
