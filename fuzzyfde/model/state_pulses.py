"""Finds where a rate can be a narrow pulse in the states, such as exp(−((x − c)/w)²), and bounds what it may hide.

A linear combination of states is as smooth as they are, so the solver's nodes show its range. Interval arithmetic
starts from those ranges, and not from each state's own, or x − y would be wide where x and y move together.
"""

from collections.abc import Mapping, Sequence

from fuzzyfde.model import expression as ex
from fuzzyfde.model.expression import STAIRS, STATES, TIME_NOW, ZERO, Expr
from fuzzyfde.model.features import Range, Span
from fuzzyfde.model.roots import guarded
from uq.functions import FUNCTIONS

_CONSTANT, _LINEAR, _CURVED = range(3)
# Of a linear argument these have one feature, at its zero, which nodes on either side notice.
_ONE_FEATURE = ("div", "log", "sqrt", "pow", "step")


class StatePulses:
    """For formulas in slots. `parts` are the largest linear parts inside the functions that can make a pulse."""

    def __init__(self, formulas: Sequence[Expr]) -> None:
        self._formulas = formulas
        degrees = _degrees(formulas, [*ex.find(formulas, "slot"), TIME_NOW])
        self._sharp = dict.fromkeys(x for x in degrees if x.uses & STATES and _is_sharp(x, degrees))
        inside = ex.walk([arg for x in self._sharp for arg in x.args], lambda x: degrees[x] < _CURVED)
        self.parts = [x for x in inside if degrees[x] == _LINEAR]

    def roughness(self, frozen: Mapping[Expr, Expr], ranges: Sequence[Range]) -> list[Expr]:
        """What samples may miss of each formula, while the parts move over these ranges and all else stands still.

        A step stays `frozen` unless it can open and close again, as step(w − abs(x − c)) can.
        """
        if not self.parts:
            return [ZERO] * len(self._formulas)
        leaves = {x: flag for x, flag in frozen.items() if x not in self._sharp}
        leaves |= {x: low for x, (low, _) in zip(self.parts, ranges, strict=True)}
        lowered, count = guarded(ex.substitute([*self._formulas, *self._sharp], leaves)), len(self._formulas)
        return _StateSpan(ranges, set(lowered[count:])).roughness(lowered[:count])


class _StateSpan(Span):
    """The lower end of each range is the leaf that stands for its part."""

    def __init__(self, ranges: Sequence[Range], sharp: set[Expr]) -> None:
        super().__init__(TIME_NOW)
        self._ranges |= {ends[0]: ends for ends in ranges}
        self._sharp = sharp

    def _margins(self, part: Expr) -> list[Expr]:
        return super()._margins(part) if part in self._sharp else []

    def _lands_on(self, corner: Expr) -> bool:
        return False


def _degrees(formulas: Sequence[Expr], variables: Sequence[Expr]) -> dict[Expr, int]:
    """Of each part. A step or a stair keeps its value between breakpoints, and so is constant."""
    degrees = dict.fromkeys(variables, _LINEAR)
    for part in ex.walk(formulas):
        inner = [degrees[x] for x in part.args]
        if part in degrees:
            continue
        is_linear = (part.op == "div" and not inner[1]) or (part.op == "select" and not inner[0])
        if not any(inner) or part.op in ("step", *STAIRS):
            degrees[part] = _CONSTANT
        elif is_linear or part.op in ("add", "sub", "neg"):
            degrees[part] = max(inner)
        else:
            degrees[part] = min(sum(inner), _CURVED) if part.op == "mul" else _CURVED
    return degrees


def _is_sharp(part: Expr, degrees: Mapping[Expr, int]) -> bool:
    function = FUNCTIONS.get(part.op)
    if function is None or not part.args:
        return False
    least = _CURVED if part.op in _ONE_FEATURE else _LINEAR
    if function.has_corner:
        return max(degrees[x] for x in part.args) >= least
    if part.op == "pow" and degrees[part.args[1]]:
        return True
    rules = zip(part.args, function.scales, strict=False)
    return any(degrees[x] >= least and rule is not None and rule(ex.call, *part.args) is not None for x, rule in rules)
