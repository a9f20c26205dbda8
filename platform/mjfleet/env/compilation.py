"""Fuses a manager's terms into a few kernels, with torch's compiler."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import groupby

import torch
from torch import Tensor

log = logging.getLogger(__name__)

Term = Callable[[], Tensor]
Calls = Callable[[], list[Tensor]]

# With more threads, it would start processes of its own, which outlive a killed actor.
compiler = partial(torch.compile, dynamic=False, options={"compile_threads": 1})


def in_turn(terms: Iterable[Term]) -> Calls:
    ordered = tuple(terms)
    return lambda: [term() for term in ordered]


def compiled(terms: Mapping[str, Term], forget: Callable[[], None]) -> Calls:
    """Like `in_turn`, by config key. A term that does not trace runs as it is, between the graphs of those around it.

    This calls the terms, whose state the caller then restores. `forget` drops the values that terms share.
    """
    faults = {key: _fault(term, forget) for key, term in terms.items()}
    for key, fault in faults.items():
        if fault:
            log.warning("task.%s runs uncompiled, since it does not trace: %s", key, fault)
    parts = []
    for traces, keys in groupby(terms, key=lambda key: not faults[key]):
        calls = in_turn([terms[key] for key in keys])
        parts.append(_graph(calls, forget) if traces else calls)
    return lambda: [value for part in parts for value in part()]


def _fault(term: Term, forget: Callable[[], None]) -> str | None:
    forget()
    try:
        with _quietly():
            torch.compile(_with_own_cache(in_turn([term])), backend="eager", fullgraph=True, dynamic=False)()
    except Exception as error:  # the tracer has many kinds, and the term itself has run without one
        return _first_line(error)
    return None


def _graph(calls: Calls, forget: Callable[[], None]) -> Calls:
    graph = compiler(_with_own_cache(calls))
    forget()
    try:
        with _quietly():
            graph()
    except Exception as error:  # as on a machine without a C++ compiler
        log.warning("Terms run uncompiled, since torch's compiler failed: %s", _first_line(error))
        return calls
    return graph


def _with_own_cache(calls: Calls) -> Calls:
    """Torch keeps graphs with a function's code, and gives up after eight for the same."""

    def call() -> list[Tensor]:
        return calls()

    call.__code__ = call.__code__.replace()
    return call


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dynamo detected a call to a `functools.lru_cache`")  # ours hold constants
        yield


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
