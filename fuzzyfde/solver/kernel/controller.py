"""The step controller: chooses each step's length, and the breakpoint that it lands on."""

import math

from fuzzyfde.solver.kernel.echoes import NO_GENERATION, scan_echoes
from fuzzyfde.solver.kernel.lattice import DEPTH, PHASES
from fuzzyfde.solver.kernel.layout import EPSILON, SAME_TIME, STAGES, Lookups, Record, RunNumbers, Settings
from fuzzyfde.solver.native.parts import apart, compiled
from uq.arrays import Array

_TARGET_ERROR = 0.45  # of the tolerance
_GRADED_TARGET_ERROR = 0.25  # right after a breakpoint
_LEAST_ERROR = 1e-8  # so that an exact step does not ask for an endless one
_CROSSING_PENALTY = 4.0  # the error estimate sees only part of a singularity inside a step

# Shares of the horizon.
_FIRST_SHARE = 1 / 64
_LONGEST_SHARE = 1 / 8
_SHORTEST_SHARE = math.exp(1 - DEPTH)

# Shares of a step.
_STRETCH = 1.08  # it may grow this far to land on a breakpoint
_LATE_ECHO = 0.7  # past this, the error estimate would hardly see an echo, so the step ends on it
_TOWARDS_STOP = 0.6  # of the way to a breakpoint that it cannot reach, so that no sliver is left

# Factors on the length.
_AFTER_FAILURE = 0.3
_AFTER_REJECTION = (0.2, 0.85)
_AFTER_GRADED_REJECTION = (1e-4, 0.7)
_BEFORE_FEATURE = (1e-3, 0.7)
_MOST_GROWTH = 8.0
_GRADED_GROWTH = 5.0  # at least, after a first step that was far shorter than the one before
_FAR_SHORTER = 0.1
_LEAST_TREND = 0.6

_MOST_TRIES = 2000  # in a row; shrinking to the shortest step takes under half of them
_TRIES_A_SWITCH = 200  # more than it takes to see that a switch flips without end


@compiled
def _clamp(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])


@compiled
def _eighth_root(ratio: float) -> float:
    """The error estimate grows like h⁸."""
    return math.sqrt(math.sqrt(math.sqrt(ratio)))


@compiled
def begin(settings: Settings, control: Record) -> None:
    control.rejected = control.tries = 0
    control.proposal = _FIRST_SHARE * settings.horizon
    drop_target(control)
    control.last_width, control.last_position, control.last_error = 0.0, 0.0, 1.0


@compiled
def start_try(settings: Settings, run: RunNumbers, progress: Record, control: Record) -> bool:
    """Count one more try. Return False if no step can be short enough, or if tries go round in circles."""
    if not control.proposal >= max(16 * EPSILON * progress.offset, _SHORTEST_SHARE * settings.horizon):
        return False
    control.tries += 1
    return control.tries <= _MOST_TRIES + _TRIES_A_SWITCH * len(run.state_flags)


@compiled
def pass_target(control: Record, now: float) -> None:
    if control.target <= now * (1 + SAME_TIME):
        drop_target(control)


@compiled
def drop_target(control: Record) -> None:
    control.target, control.target_generation = math.inf, NO_GENERATION


@compiled
def aim_at(control: Record, echo: float, generation: int) -> None:
    if echo < control.target:
        control.target, control.target_generation = echo, generation


@compiled
def is_late(theta: float) -> bool:
    return _LATE_ECHO < theta < 1


@apart
def choose_step(
    settings: Settings,
    spacing: float,
    run: RunNumbers,
    lookups: Lookups,
    segments: Array,
    progress: Record,
    control: Record,
    events: Record,
    longest: float,
) -> tuple[float, float, float, float]:
    """The step's length and lattice position, the time it lands on, and an echo that it crosses.

    Each of the last two is infinite if there is none.
    """
    now = progress.origin + progress.offset
    h = min(control.proposal, _LONGEST_SHARE * settings.horizon, longest)
    required, _ = scan_echoes(run, lookups, segments, progress, now + 2 * h)
    stop = min(min(required, control.target), min(events.time_switch, events.state_switch))
    if stop >= settings.horizon * (1 - SAME_TIME):
        stop = settings.horizon
    distance = (stop - progress.origin) - progress.offset
    position = 0.0
    if distance > _STRETCH * h:
        h = min(h, _TOWARDS_STOP * distance)
        position = float(math.floor(0.5 - PHASES * math.log(h / settings.horizon) / spacing))
        h, stop = settings.horizon * math.exp(-position * spacing / PHASES), math.inf
    else:
        h = distance
    _, crossed = scan_echoes(run, lookups, segments, progress, (now + h) * (1 - SAME_TIME))
    if now + _LATE_ECHO * h < crossed < math.inf:
        stop, h = crossed, (crossed - progress.origin) - progress.offset
        _, crossed = scan_echoes(run, lookups, segments, progress, stop * (1 - SAME_TIME))
    if stop < math.inf:
        position = -PHASES * math.log(h / settings.horizon) / spacing
    return h, position, stop, crossed


@compiled
def judged(error: float, crossed: float) -> float:
    """The error by which a step is accepted, if that is at most 1."""
    return max(error * (_CROSSING_PENALTY if crossed < math.inf else 1.0), _LEAST_ERROR)


@compiled
def reject(progress: Record, control: Record, h: float, error: float, crossed: float, feature: float) -> None:
    """Learn from a failed step. `feature` is the θ of one that the nodes missed, or infinity."""
    control.rejected += 1
    aim_at(control, crossed, NO_GENERATION)
    if feature < math.inf:
        factor = _clamp(feature, _BEFORE_FEATURE)
    elif error == math.inf:
        factor = _AFTER_FAILURE
    elif progress.offset == 0 and progress.lowest_order < 1 and crossed == math.inf:
        # Right after a breakpoint, the error falls only like a low power of h.
        power = progress.lowest_order * (1 if progress.jumps else progress.generation + 1)
        factor = _clamp((_GRADED_TARGET_ERROR / error) ** (1 / min(power, STAGES)), _AFTER_GRADED_REJECTION)
    else:
        factor = _clamp(_eighth_root(_TARGET_ERROR / error), _AFTER_REJECTION)
    control.proposal = h * factor


@compiled
def accept(progress: Record, control: Record, h: float, error: float, position: float, lands: bool) -> None:
    """Propose the next length from the trend of the last two steps, as Gustafsson's controller does.

    See Hairer and Wanner (1996). That grades the mesh after a breakpoint. A step that was cut short to land
    does not shorten the next.
    """
    growth = _eighth_root(_TARGET_ERROR / error)
    if progress.offset == 0:
        was_graded = progress.steps == 0 or h < _FAR_SHORTER * control.last_width
        if was_graded and progress.lowest_order < 1:
            growth = max(growth, _GRADED_GROWTH)
    elif control.last_width < progress.offset:
        trend = h / control.last_width * _eighth_root(control.last_error / error)
        growth *= _clamp(trend, (_LEAST_TREND, 1 + h / progress.offset))
    proposal = h * min(growth, _MOST_GROWTH)
    control.proposal = max(proposal, control.proposal) if lands else proposal
    control.last_width, control.last_position, control.last_error = h, position, error
    control.tries = 0
