"""The type of the arrays that both packages pass around."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
