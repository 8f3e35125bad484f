"""A classifier's last step, which is not piecewise linear but can be left off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_nn.network.readers.tensor import Tensor, Value


@dataclass(frozen=True)
class Final:
    """What a softmax, sigmoid or argmax returns. It may end a network, but not feed a layer."""

    logits: Value
    origin: str  # the step, as error messages name it
    kind: str  # such as "softmax", "sigmoid" or "label"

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
    scores = [output for output in outputs if not _is_label(output)]
    kept = [out for out in outputs if not any(_is_label_of(out, score) for score in scores)]
    return [output.logits if isinstance(output, Final) else output for output in kept]


def _is_label(output: Value | Final) -> bool:
    return isinstance(output, Final) and output.kind == "label"


def _is_label_of(output: Value | Final, score: Value | Final) -> bool:
    if not isinstance(output, Final) or output.kind != "label":
        return False
    if isinstance(score, Final):
        return output.origin == score.origin or output.logits is score.logits
    return output.logits is score or _ends_with(output.logits, score)


def _ends_with(logits: Value, score: Value) -> bool:
    """A classifier of two classes takes its label from -z and z, and may give only z."""
    if not isinstance(logits, Tensor) or not isinstance(score, Tensor):
        return False
    if logits.size != 2 * score.size or logits.shape[-1:] != (2,):
        return False
    difference = (logits[..., 1].reshape(score.shape) - score)._function
    return not difference.weight.nnz and not difference.bias.any()
