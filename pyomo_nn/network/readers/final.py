"""A classifier's last step, which is not piecewise linear but can be left off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_nn.network.readers.tensor import Value


@dataclass(frozen=True)
class Final:
    """What a softmax, sigmoid or argmax returns. It may end a network, but not feed a layer."""

    logits: Value
    origin: str  # the step, as error messages name it
    kind: str  # "softmax", "sigmoid" or "label"

    def misplaced(self) -> ValueError:
        return ValueError(f"{self.origin} is not piecewise linear, and is not the last step")


def drop_final(outputs: Sequence[Value | Final], allowed: bool) -> list[Value]:
    """`outputs` with logits in place of probabilities, and without labels that repeat them."""
    finals = [output for output in outputs if isinstance(output, Final)]
    if finals and not allowed:
        raise ValueError(
            f"{finals[-1].origin} is not piecewise linear; to end the network just before it, "
            "pass drop_final_activation=True (--drop-final-activation on the command line)"
        )
    scores = [out for out in outputs if not (isinstance(out, Final) and out.kind == "label")]
    return [out.logits if isinstance(out, Final) else out for out in scores or outputs]
