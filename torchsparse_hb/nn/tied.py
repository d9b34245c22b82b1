"""A module whose tensors may be views of other modules' parameters, as tied weights are.

A stored view such as W.T would stop following W after a cast, a copy or a move. So the module
stores W with a description of the view, and takes the view again whenever it is read.
"""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..core.ties import Sources, View, moved
from ..operators import Operator

_SOURCE = "_source_of_"  # A view's parameter is registered under the view's name with this prefix.


class TiedModule(torch.nn.Module):
    """Holds tensors and an operator, and keeps those that are views tied to their parameters.

    Attributes:
        _views: the description of each tensor that is a view, by the tensor's name.
        _untied: an operator A that holds views, with empty tensors in their places.
        _ties: the description and parameter of each of those, by its position in A's tensors.
        _sources: the parameters from which a tensor was computed in a way that cannot be repeated.
    """

    A: Tensor | Operator
    _ties: dict[int, tuple[View, Any]]

    def __init__(self) -> None:
        super().__init__()
        self._views: dict[str, View] = {}

    def _register_tensor(self, name: str, tensor: Tensor | None) -> None:
        """Register it as a parameter, a view of a parameter or a buffer, whichever it is."""
        if tensor is None or isinstance(tensor, torch.nn.Parameter):
            self.register_parameter(name, tensor)
        elif (view := View.of(tensor)) is not None:
            self._parameters[_SOURCE + name] = cast(torch.nn.Parameter, tensor._base)
            self._views[name] = view
        else:  # Without a copy, `load_state_dict` would write into the caller's tensor.
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def _replace_tensor(self, name: str, tensor: Tensor | None) -> None:
        if name in self._views:
            del self._views[name]
            del self._parameters[_SOURCE + name]
        else:
            delattr(self, name)
        self._register_tensor(name, tensor)

    def _register_operator(self, operator: Operator) -> None:
        """Store it as `A`, or as `_untied` and `_ties` if it holds views of parameters."""
        tensors = list(operator._tensors())
        self._ties = {}
        for position, tensor in enumerate(tensors):
            if (view := View.of(tensor)) is not None:
                self._ties[position] = (view, tensor._base)
                tensors[position] = tensor.new_empty(0)
        if self._ties:
            self._untied = operator._holding(iter(tensors))
        else:
            self.A = operator

    def _watch_sources(self) -> None:
        A = vars(self).get("_untied", self.A)
        operator_tensors = A._tensors() if isinstance(A, Operator) else []
        self._sources = Sources([*operator_tensors, *self.buffers()]) or None

    def _check_sources(self) -> None:
        if self._sources is not None and self._sources.have_changed():
            raise RuntimeError(
                "this module holds a tensor that was computed from a parameter, which has since "
                "changed; give it the parameter itself or a view such as W.T, "
                "build it in your forward(), or detach() the tensor to keep it as it was"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Move or cast the module. An operator changes its device with it, but not its dtype."""

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(fn(torch.empty(0, device=tensor.device)).device)

        old_buffers = dict(self._buffers)
        super()._apply(fn, recurse)
        # Settings such as k keep their values, which `to_empty` and the meta device would erase.
        for name, old in old_buffers.items():
            if name == "A" or old is None or old.is_meta:
                continue
            if (new := getattr(self, name)) is not old:
                self._buffers[name] = old.to(old.device if new.is_meta else new.device, new.dtype)
        attributes = vars(self)
        for name in attributes.keys() & {"A", "_untied"}:  # Only an operator is stored here.
            attributes[name] = attributes[name]._moved(move)
        for _, parameter in attributes.get("_ties", {}).values():
            moved(parameter, move)
        return self

    def __getattr__(self, name: str) -> Any:
        if name != "_views" and name in self._views:
            return self._views[name].take_from(cast(Tensor, self._parameters[_SOURCE + name]))
        if name == "A" and "_untied" in self.__dict__:  # Torch 2.6 cannot compile `vars`.
            tensors = self._untied._tensors()
            for position, (view, parameter) in self._ties.items():
                tensors[position] = view.take_from(parameter)
            return self._untied._holding(iter(tensors))
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_views", ()):
            self._replace_tensor(name, value)
        else:
            super().__setattr__(name, value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Save each view under its own name and in its own shape, in place of its parameter."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._views:
            del destination[prefix + _SOURCE + name]
            tensor = getattr(self, name)
            destination[prefix + name] = tensor if keep_vars else tensor.detach()

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        """Load each view by writing it into its parameter."""
        if prefix + "A" in state:  # A loaded matrix does not come from any parameter.
            self._sources = None
        for name, view in self._views.items():
            source = cast(Tensor, self._parameters[_SOURCE + name])
            if prefix + name in state and state[prefix + name].shape == view.shape:
                state[prefix + _SOURCE + name] = view.copy_with_values(
                    source, state.pop(prefix + name)
                )
        super()._load_from_state_dict(state, prefix, *rest)
