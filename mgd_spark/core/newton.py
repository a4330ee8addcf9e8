"""Damped projected Newton ascent on the dual in alpha. It knows the edges only through `evaluate`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mgd_spark.core.model import Contracts, Floats
from mgd_spark.core.progress import STALLED, Outcome, Progress
from mgd_spark.core.step import Curvature
from mgd_spark.core.sweep import Query, Sums


@dataclass(frozen=True)
class _Point:
    contracts: Contracts
    alpha: Floats
    sums: Sums
    borrowed: Curvature | None = None  # from the point before, where the pass measured none

    @cached_property
    def gradient(self) -> Floats:
        return self.contracts.excess(self.sums.delivered)

    @cached_property
    def curvature(self) -> Curvature:
        return self.borrowed or Curvature.of(self.sums)

    @cached_property
    def residual(self) -> float:
        return float(np.maximum(self.contracts.residual(self.alpha, self.sums.delivered), self.sums.violation))

    @cached_property
    def dual_value(self) -> float:
        c = self.contracts
        return self.sums.value + float((c.live * c.demand) @ (c.smoothness / 2 - self.alpha))

    def outcome(self, status: str) -> Outcome:
        objective = self.dual_value - float(self.alpha @ self.gradient)
        return Outcome(status, self.alpha, self.sums.delivered, objective, self.dual_value, self.residual)


def first_guess(c: Contracts) -> Floats:
    """Return the alpha that would fill each contract if it had no rivals and its gains were normal."""
    t = np.linspace(-6, 1, 71)  # further out the tail of real gains is not to be trusted
    tail = np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - t * ndtr(-t)  # E max(0, Z - t)
    spread = np.maximum(c.gain_spread, c.smoothness / 6)
    cut = np.interp(np.log(spread / c.smoothness), -np.log(tail), t)
    guess = c.priority + np.minimum(c.smoothness + c.mean_gain + cut * spread, c.reach.best_gain)
    return np.where(c.live, np.maximum(guess, 0), 0.0)


class _Damping:
    """How far the quadratic model is trusted.

    The diagonal term shrinks with each contract's own miss, so convergence ends quadratic. A contract
    that overshoots is damped by itself, so that it does not hold the others back. A problem close to a
    linear programme has kinks too narrow for one point's curvature to show. After repeated poor steps,
    the curvature met at recent points, rejected ones too, is therefore added as well.
    """

    PATIENCE = 4

    def __init__(self, c: Contracts, strength: float) -> None:
        self.strength = strength
        self.demand = np.where(c.live, c.demand, 1.0)
        self.unit = np.where(c.live, np.minimum(c.demand, c.reach.supply), 1.0) / (c.smoothness + c.gain_spread)
        self.ceiling = np.where(c.live, np.maximum(c.smoothness + c.priority + c.reach.best_gain, 0), 0.0)
        self.own = np.ones(len(self.unit))
        self.poor_steps = 0
        self.memory: Curvature | None = None
        self.memory_weight = 0.0

    def step(self, at: _Point) -> Floats:
        miss = np.minimum(np.where(at.alpha > 0, np.abs(at.gradient), np.maximum(at.gradient, 0)) / self.demand, 1)
        diagonal = self.strength * self.own * self.unit * np.maximum(miss, max(np.sqrt(np.mean(miss**2)), 1e-12))
        model = at.curvature.blend(1, self.memory, self.memory_weight) if self.memory else at.curvature
        accuracy = np.clip(1e-2 * at.residual**2, 1e-3 * min(at.residual, 1e-5), 1e-3)
        headroom = np.maximum(self.ceiling - at.alpha, 0)
        return model.step(at.gradient, diagonal, -at.alpha, headroom, accuracy * self.demand)

    def learn(self, ratio: float, at: _Point, trial: _Point) -> None:
        overshot = (trial.gradient * (trial.alpha - at.alpha) < 0) & (np.abs(trial.gradient) > np.abs(at.gradient))
        self.own = np.where(overshot, 8 * self.own, np.maximum(self.own / 2, 1))
        if ratio >= 0.25:
            self.strength = max(self.strength / (3 if ratio > 0.75 else 1.5), 1e-9)
            self.memory_weight /= 4 if ratio > 0.75 else 1.5
        else:
            self.poor_steps += 1
            self.strength *= 1.5 if self.memory and ratio > -1 else 4
            self.memory_weight = min(max(2 * self.memory_weight, 0.1), 10)
        if self.poor_steps >= self.PATIENCE and np.isfinite(trial.dual_value):
            keep = self.memory if self.memory and self.memory.small else None
            self.memory = keep.blend(0.5, trial.curvature, 0.5) if keep else trial.curvature


def _gain_ratio(at: _Point, trial: _Point) -> float:
    """Return the actual gain of a step over the gain that the model predicted."""
    d = trial.alpha - at.alpha
    slope = float(at.gradient @ d)
    predicted = max(slope - float(d @ (at.curvature @ d)) / 2, slope / 2)
    actual = trial.dual_value - at.dual_value
    if predicted < 1e-12 * (abs(at.sums.value) + abs(at.dual_value)):
        # The difference of values is rounding noise by now. That of gradients is not.
        actual = (slope + float(trial.gradient @ d)) / 2
    return actual / predicted if predicted > 0 else -np.inf


def _cliff(at: _Point, trial: _Point) -> float:
    """Return the part of a rejected step at which the dual seems to drop off a plateau, or 0 if it does not.

    A contract that takes all it can is on a plateau: its alpha may rise far with no effect, and then it loses all.
    """
    d = trial.alpha - at.alpha
    before, after, bend = float(at.gradient @ d), float(trial.gradient @ d), float(d @ (trial.curvature @ d))
    if not after < -3 * before < 0:
        return 0.0
    crossing = (trial.dual_value - at.dual_value - after) / (before - after)  # of the two tangents
    edge = 2 * crossing - 1  # where the drop begins, if it is quadratic all the way
    part = 1 + after / bend if bend > 0 else 0.0
    if part <= max(edge - 0.1, 0):
        part = crossing if bend < -0.3 * after else edge
    return part if 0.1 < part < 1 else 0.0


def _same_way(a: Floats, b: Floats) -> bool:
    return bool(a @ b > 0.9 * np.linalg.norm(a) * np.linalg.norm(b))


def maximise(
    c: Contracts, evaluate: Callable[[Query], Sums], progress: Progress, warm: Floats | None = None
) -> Outcome:
    """Maximise the dual. `warm` holds earlier values of alpha, and NaN for contracts that have none."""

    def visit(alpha: Floats, coupling: Floats, borrowed: Curvature | None = None) -> _Point:
        return _Point(c, alpha, evaluate(Query(c.prices(alpha), coupling, not borrowed)), borrowed)

    damping = _Damping(c, 1.0 if warm is None else 0.25)
    alpha = first_guess(c)
    if warm is not None:
        alpha = np.where(np.isnan(warm), alpha, np.clip(warm, 0, damping.ceiling))
    at = visit(alpha, np.zeros(len(alpha)))
    progress.record(at.residual, at.dual_value, True, at.alpha)
    ratio, fall, back, last, coupling = 1.0, 1.0, 0.0, np.zeros(len(alpha)), at.sums.coupling
    while not (status := progress.verdict(at.residual, at.dual_value)):
        step = back * last if back else damping.step(at)
        if ratio > 1.2 and len(progress.passes) > 3 and _same_way(step, last):
            step *= 1.7  # Steps keep falling short in one direction, as they do down a long tail.
        alpha = np.maximum(at.alpha + step, 0)
        if np.array_equal(alpha, at.alpha):
            return at.outcome(STALLED)
        # Curvature is most of a pass's work. It is not measured where the solve is about to end.
        ending = at.residual * fall**2 < progress.tolerance and fall < 0.1
        trial = visit(alpha, coupling, at.curvature if ending else None)
        ratio, last, fall = _gain_ratio(at, trial), step, trial.residual / at.residual
        if not back:
            damping.learn(ratio, at, trial)
        back = 0.0 if ratio > 1e-4 else _cliff(at, trial)
        if ratio > 1e-4 or trial.residual <= progress.tolerance:
            at, coupling = trial, coupling if ending else trial.sums.coupling
        progress.record(trial.residual, trial.dual_value, at is trial, at.alpha)
    return at.outcome(status)
