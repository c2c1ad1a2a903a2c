"""How a storage code's inputs are made from message and keys.

Either some of the inputs simply are the keys, or all of them are values of one linearised
polynomial whose lowest coefficients are the keys. The second way is Gabidulin precoding: any `keys`
independent combinations of such values are uniform, whatever the code. Its price is a field of as
high a degree as there are inputs, which multiplies alpha (the bytes that each node stores of a
stripe) by that degree.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from reknit_coding.algebra import extension, linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.scheme import message_first, require_usable

Precode: TypeAlias = Literal["none", "gabidulin"]


@dataclass(frozen=True, eq=False)
class Precoding:
    """The linear map, `inputs`, from a scheme's message and keys to its storage code's inputs."""

    message: int
    degree: int
    """Bytes in each of the code's symbols."""
    inputs: Matrix

    def apply(self, rows: Matrix) -> Matrix:
        """Rewrite rows over the code's inputs in terms of message and keys."""
        return linear.product(linear.on_lanes(rows, self.degree), self.inputs)


def precoding(kind: Precode, is_message: Sequence[bool], n: int, alpha: int) -> Precoding:
    """Build a precoding. `is_message` says which of the code's inputs are message, and which keys.

    Gabidulin precoding uses only how many inputs are message and how many are keys.
    """
    size, message = len(is_message), sum(is_message)
    if kind == "none":
        return Precoding(message, 1, message_first(is_message))
    require_usable(n, alpha * size, size * size)
    field = extension.Extension(size)
    conjugates = [field.root]
    for _ in range(size - 1):
        conjugates.append(extension.power(conjugates[-1], 256))
    conjugates = conjugates[size - message :] + conjugates[: size - message]
    values = [[extension.power(conjugate, i) for conjugate in conjugates] for i in range(size)]
    return Precoding(message * size, size, np.block(values))
