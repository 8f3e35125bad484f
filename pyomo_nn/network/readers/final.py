"""A model's last step, which can be left off: a softmax, a sigmoid, an exp or a label."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from pyomo_nn.network.tracing.smooth import log_softmax, ratio, softmax, through
from pyomo_nn.network.tracing.tensor import Tensor, Value

Ending = Literal["logits", "own", "probabilities"]
"""Where a network is to end: before its last step, where the model does, or at probabilities."""

_LINKS: dict[str, Callable[[Value], Value]] = {
    **{kind: partial(through, kind) for kind in ("exp", "sigmoid", "softplus")},
    "log_softmax": log_softmax,
    **dict.fromkeys(["scores", "shares"], lambda scores: scores),
    "softmax": softmax,
}
_PROBABILITIES = ("sigmoid", "softmax", "normalized", "shares")


@dataclass(frozen=True)
class Final:
    """What such a step returns. It adds layers only once something asks for its `value`."""

    logits: Value
    origin: str  # the step, as error messages name it
    kind: str  # such as "softmax", "sigmoid" or "label"
    compute: Callable[[], Value] | None = None  # unless the kind and the logits say it all

    @property
    def has_value(self) -> bool:
        return self.kind != "label" and (self.compute is not None or self.kind in _LINKS)

    def value(self) -> Value:
        if not self.has_value:
            raise ValueError(f"{self.origin} is not supported, and is not the last step")
        return self.compute() if self.compute else _LINKS[self.kind](self.logits)

    def moved(self, move: Callable[..., Value], values: Sequence[Any]) -> Final:
        """After a step that does the same to `values` as to their logits."""
        logits = move(*(each.logits if isinstance(each, Final) else each for each in values))
        known = all(each.has_value for each in values if isinstance(each, Final))
        compute = (lambda: move(*map(plain, values))) if known else None
        return replace(self, logits=logits, compute=compute)


def plain(y: Value | Final) -> Value:
    """`y`, for a step that goes on to compute with it."""
    return y.value() if isinstance(y, Final) else y


def times(a: Value | Final, b: Value | Final) -> Value:
    """a · b, which is one neuron if they are x and σ(k·x) as in SiLU."""
    for x, gate in ((a, b), (b, a)):
        if not (isinstance(x, Tensor) and isinstance(gate, Final) and gate.kind == "sigmoid"):
            continue
        if factor := ratio(x, gate.logits):
            return through("silu", gate.logits) * factor
    return plain(a) * plain(b)


def ended(outputs: Sequence[Value | Final], ending: Ending) -> list[Value]:
    """`outputs` at this ending, and without labels that repeat them."""
    drop = ending == "logits"
    scores = [out for out in outputs if not _is_label(out) and (drop or isinstance(out, Final))]
    kept = [out for out in outputs if not any(_is_label_of(out, score) for score in scores)]
    finals = [output for output in kept if isinstance(output, Final)]
    if drop:
        return [output.logits if isinstance(output, Final) else output for output in kept]
    if ending == "probabilities" and not any(final.kind in _PROBABILITIES for final in finals):
        raise ValueError(
            "the model does not end in probabilities; load it without probabilities=True"
        )
    if unknown := [final for final in finals if not final.has_value]:
        raise ValueError(
            f"{unknown[-1].origin} is not supported; to end the network just before it, "
            "pass drop_final_activation=True (--drop-final-activation on the command line)"
        )
    return list(map(plain, kept))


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
