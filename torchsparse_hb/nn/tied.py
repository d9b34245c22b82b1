"""A module whose tensors may be views of parameters, as tied weights are."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..core.ties import Sources, View, moved
from ..operators import Operator

_SOURCE = "_source_of_"  # before a tensor's name: the parameter that it is a view of


class TiedModule(torch.nn.Module):
    A: Tensor | Operator
    _ties: dict[int, tuple[View, Any]]  # by their places among an operator's tensors

    def __init__(self) -> None:
        super().__init__()
        self._views: dict[str, View] = {}

    def _keep(self, name: str, tensor: Tensor | None) -> None:
        if tensor is None or isinstance(tensor, torch.nn.Parameter):
            self.register_parameter(name, tensor)
        elif (view := View.of(tensor)) is not None:  # shared, as tied weights are
            self._parameters[_SOURCE + name] = cast(torch.nn.Parameter, tensor._base)
            self._views[name] = view
        else:  # a copy, or load_state_dict would write into the caller's tensor
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def _replace(self, name: str, tensor: Tensor | None) -> None:
        if self._views.pop(name, None):
            del self._parameters[_SOURCE + name]
        else:
            delattr(self, name)
        self._keep(name, tensor)

    def _hold(self, operator: Operator) -> None:
        """Views of parameters in it are taken anew for each call, and so follow any change."""
        tensors = operator._tensors()
        views = {place: View.of(tensor) for place, tensor in enumerate(tensors)}
        self._ties = {place: (view, tensors[place]._base) for place, view in views.items() if view}
        if self._ties:
            loose = (
                t.new_empty(0) if place in self._ties else t for place, t in enumerate(tensors)
            )
            self._untied = operator._holding(loose)
        else:
            self.A = operator

    def _watch_sources(self) -> None:
        A = vars(self).get("_untied", self.A)
        held = A._tensors() if isinstance(A, Operator) else []
        self._sources = Sources([*held, *self.buffers()]) or None

    def _check_sources(self) -> None:
        if self._sources is not None and self._sources.have_moved_on():
            raise RuntimeError(
                "this module holds a tensor that was computed from a parameter, which has since "
                "changed; give it the parameter itself or a view such as W.T, "
                "build it in your forward(), or detach() the tensor to keep it as it was"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """An operator moves with its module. A cast leaves it as it is."""

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(fn(torch.empty(0, device=tensor.device)).device)

        settings = {name: t for name, t in self._buffers.items() if name != "A" and t is not None}
        super()._apply(fn, recurse)
        for name, old in settings.items():  # which `to_empty` and the meta device must not wipe
            if (new := getattr(self, name)) is not old and not old.is_meta:
                self._buffers[name] = old.to(old.device if new.is_meta else new.device, new.dtype)
        for name in vars(self).keys() & {"A", "_untied"}:
            vars(self)[name] = vars(self)[name]._moved(move)
        for _, parameter in vars(self).get("_ties", {}).values():
            moved(parameter, move)
        return self

    def __getattr__(self, name: str) -> Any:
        if name != "_views" and name in self._views:
            return self._views[name].taken_from(cast(Tensor, self._parameters[_SOURCE + name]))
        if name == "A" and "_untied" in vars(self):
            tensors = self._untied._tensors()
            for place, (view, parameter) in self._ties.items():
                tensors[place] = view.taken_from(parameter)
            return self._untied._holding(iter(tensors))
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_views", ()):
            self._replace(name, value)
        else:
            super().__setattr__(name, value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._views:  # stored under its own name and in its own shape
            del destination[prefix + _SOURCE + name]
            destination[prefix + name] = (
                getattr(self, name) if keep_vars else getattr(self, name).detach()
            )

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if prefix + "A" in state:  # it is now what the caller asked for, whatever it came from
            self._sources = None
        for name, view in self._views.items():
            source = self._parameters[_SOURCE + name]
            assert source is not None
            if prefix + name in state and state[prefix + name].shape == view.shape:
                state[prefix + _SOURCE + name] = view.written_into(source, state.pop(prefix + name))
        super()._load_from_state_dict(state, prefix, *rest)
