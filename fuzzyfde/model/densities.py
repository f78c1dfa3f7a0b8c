"""A model's inputs read as one joint probability distribution."""

from collections.abc import Sequence

import numpy as np

from fuzzyfde.errors import NotApplicable
from fuzzyfde.model.correlations import correlated_pairs, correlation_matrix
from fuzzyfde.model.form import SymbolicForm
from fuzzyfde.model.truncation import truncated
from uq.arrays import Array
from uq.copula import GaussianCopula
from uq.distributions import Distribution
from uq.families import Family
from uq.sampling import BatchFunction
from uq.tails import lacks_variance, rare_share
from uq.uncertain import Uncertain

_HEAVY = 0.05  # a share of the variance in the far tails that deserves a warning


class Densities:
    """Those of the named inputs that are not fitted: checked, truncated to what is possible, and correlated."""

    def __init__(self, form: SymbolicForm, names: Sequence[str]) -> None:
        given = {name: form.inputs[name] for name in names if name not in form.fitted}
        read = [name for name, value in given.items() if not isinstance(value, Distribution)]
        inputs, cuts = truncated(form, given)
        self.copula = GaussianCopula(list(inputs.values()), correlation_matrix(form, list(inputs)))
        self.correlations = correlated_pairs(form, names)
        self.notes = [f"Membership functions were read as probability densities ({', '.join(read)})."] if read else []
        self.notes += cuts
        if self.correlations:
            self.notes.append(f"The probabilities take the correlations as a Gaussian copula ({self.correlations}).")
        self.warnings = [text for name, x in given.items() if isinstance(x, Family) and (text := _of_tails(name, x))]

    def within(self, inputs: Sequence[Uncertain], points_at: BatchFunction) -> tuple[list[Uncertain], BatchFunction]:
        """Take the place of the last of these independent inputs, and of their part in the map to the model's."""
        first = len(inputs) - len(self.copula.independent)

        def joined(points: Array) -> Array:
            return points_at(np.hstack([points[:, :first], self.copula(points[:, first:])]))

        return [*inputs[:first], *self.copula.independent], joined


def _of_tails(name: str, value: Uncertain) -> str:
    advice = "use a lighter tail, or a bounded distribution"
    if lacks_variance(value):
        raise NotApplicable(
            f"{name} = {value} has no finite variance, or one that no sample can find, so moments would be wrong; "
            f"{advice}. band takes it as it is"
        )
    if rare_share(value) <= _HEAVY:
        return ""
    return (
        f"{name} = {value} has a heavy tail, and much of its variance comes from values too rare to be drawn. The "
        f"deviation of an output that grows with it may be too low, beyond the stated error; {advice}."
    )
