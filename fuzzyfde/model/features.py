"""Bounds on what an expression can do between two times, while the states stand still.

They tell the solver where it must look between its nodes. Nothing here knows the shape of a pulse: a narrow
feature needs a function whose argument moves far, and interval arithmetic shows whether one does.
"""

import math
from collections.abc import Sequence

from fuzzyfde.model import expression as ex
from fuzzyfde.model.breakpoints import corner_argument, is_straight
from fuzzyfde.model.calculus import derivative, partial, rounding_error
from fuzzyfde.model.expression import STATES, TIME, TIME_NOW, ZERO, Expr, call
from uq.functions import FUNCTIONS, range_of

Range = tuple[Expr, Expr]

_REACH = 8.0  # in a function's own scales: the span that eight nodes cannot fail to see
_TINY = 1e-300
_HUGE = 1e300


class Span:
    """The times from t to `until`."""

    def __init__(self, until: Expr) -> None:
        self._ranges: dict[Expr, Range] = {TIME_NOW: (TIME_NOW, until)}

    def range(self, root: Expr) -> Range:
        """The least and the greatest value. Either is NaN where no bound is known."""
        ranges = self._ranges
        for part in ex.walk([root], lambda part: part in ranges or not part.uses & TIME):
            if part in ranges:
                continue
            if part.args and part.uses & TIME:
                lower, upper = range_of(call, part.op, *(ranges[arg] for arg in part.args))
                ranges[part] = ex.as_expression(lower), ex.as_expression(upper)
            else:
                ranges[part] = part, part
        return ranges[root]

    def roughness(self, roots: Sequence[Expr]) -> list[Expr]:
        """For each expression, a bound on the part of it that samples across the span may not show.

        A function that is gentle over the span only passes on the roughness of its arguments. Any other
        may hide as much as its whole range. The bound is ZERO itself where nothing can ever hide.
        """
        return ex.fold(roots, self._rough, lambda part: not part.uses & TIME)

    def doubts(self, arguments: Sequence[Expr]) -> list[Expr]:
        """How many of these functions of t may change sign twice; and how many of those are more than rounding."""
        curved = {x: self._may_turn_back(x) for x in arguments if not is_straight(x)}
        above_rounding = []
        for argument, doubt in curved.items():
            at_start = call("abs", argument) - rounding_error(argument)
            at_end = ex.substitute([at_start], {TIME_NOW: self._ranges[TIME_NOW][1]})[0]
            above_rounding.append(call("select", -call("greater", at_start, at_end) - _TINY, 0, doubt))
        return [ex.total(curved.values()), ex.total(above_rounding)]

    def _may_turn_back(self, argument: Expr) -> Expr:
        lower, upper = self.range(argument)
        least_slope, most_slope = self.range(derivative(argument, TIME_NOW))
        turns = call("select", call("greater", least_slope, -most_slope), 0, 1)
        turns_or_leaps = call("select", _HUGE - (most_slope - least_slope), turns, 1)
        return call("select", lower, 0, call("select", -upper - math.ulp(0.0), 0, turns_or_leaps))

    def _rough(self, part: Expr, inner: list[Expr]) -> Expr:
        if not inner or not self._moves(part):
            return ZERO
        if part.op == "select":
            condition = part.args[0]
            return inner[1] + inner[2] if self._moves(condition) else call("select", condition, *inner[1:])
        passed_on = ex.total(
            self._size(partial(part, index))[1] * rough for index, rough in enumerate(inner) if rough is not ZERO
        )
        margins = self._margins(part)
        is_linear = not margins and (part.op != "mul" or not all(map(self._moves, part.args)))
        if is_linear or (not margins and passed_on is ZERO):
            return passed_on
        width = self._width(part)
        # Written so that an overflow in what is passed on leaves the width.
        rough = ZERO if passed_on is ZERO else call("select", width - passed_on, passed_on, width)
        for margin in margins:
            rough = call("select", margin, rough, width)
        return rough

    def _margins(self, part: Expr) -> list[Expr]:
        """Numbers that are all at least 0 where the operation is gentle, like a polynomial of low degree."""
        if FUNCTIONS[part.op].has_corner:
            return [] if self._lands_on(part) else [self._size(corner_argument(part))[0] - _TINY]
        scales = ((x, _scale(part, index)) for index, x in enumerate(part.args) if self._moves(x))
        return [_REACH * self._size(scale)[0] - self._width(x) for x, scale in scales if scale is not None]

    def _lands_on(self, corner: Expr) -> bool:
        """The solver lands on the corners of t alone."""
        return not corner.uses & STATES

    def _moves(self, part: Expr) -> bool:
        lower, upper = self.range(part)
        return lower is not upper

    def _width(self, part: Expr) -> Expr:
        lower, upper = self.range(part)
        return upper - lower

    def _size(self, part: Expr) -> Range:
        return self.range(call("abs", part))


def _scale(part: Expr, index: int) -> Expr | None:
    """How far this argument moves before the operation's curve looks different. None if it never does."""
    rule = FUNCTIONS[part.op].scales[index]
    scale = None if rule is None else rule(call, *part.args)
    return None if scale is None else ex.as_expression(scale)
