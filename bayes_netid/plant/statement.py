"""From the keywords of `MIMO` to those of each `MISO`."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from bayes_netid.miso import MISO
from bayes_netid.network.description import Edge
from bayes_netid.support.errors import as_names, check_choice, suggestion

#: The name of one fit: the input of its parametric target, or None if it has none, and its output.
FitKey = tuple[str | None, str]

#: The keywords that make a module parametric.
_OF_TARGET = ("process", "nb", "nf", "integrator")
#: Those that `MISO` takes by input.
_BY_INPUT = ("delay", "gain")
#: Those that it takes by signal.
_BY_SIGNAL = ("at_rest", "sensor_noise")
#: Those that describe the clock, which all outputs share.
_COMMON = ("dt", "time")
#: All the keywords that `MIMO` passes on.
_KEYWORDS = inspect.signature(MISO).parameters.keys() - {"data", "output", "inputs"}


class Layout(NamedTuple):
    """A plant's signals, and the (input, output) ``pairs`` that have a module."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    pairs: tuple[Edge, ...]

    @classmethod
    def checked(
        cls,
        outputs: Sequence[str],
        inputs: Sequence[str] | Mapping[str, Sequence[str]],
        absent: Iterable[Edge],
    ) -> Self:
        """Return the layout that these arguments of `MIMO` describe, after checking them."""
        outputs = _distinct("outputs", outputs)
        by_output = inputs if isinstance(inputs, Mapping) else dict.fromkeys(outputs, inputs)
        for name in by_output:
            check_choice("A key of inputs", name, outputs)
        pairs = [(u, y) for y in outputs for u in _distinct("inputs", by_output.get(y, ()))]
        layout = cls(tuple(dict.fromkeys(u for u, _ in pairs)), outputs, tuple(pairs))
        both = [name for name in outputs if name in layout.inputs]
        if both:
            raise ValueError(
                f"{both[0]!r} is both an input and an output. Where outputs drive each other, "
                "describe a Network."
            )
        missing = {layout.pair(pair, "absent") for pair in absent}
        layout = layout._replace(pairs=tuple(pair for pair in pairs if pair not in missing))
        for name in (*layout.inputs, *outputs):
            if not any(name in pair for pair in layout.pairs):
                raise ValueError(f"Every pair of {name!r} is absent. Leave that signal out.")
        return layout

    def pair(self, given: Any, where: str) -> Edge:
        """Return ``given`` as an (input, output) tuple, or raise a ValueError if it is not one.

        ``where`` names the argument in the message. The pair's module may be absent.
        """
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise ValueError(f"{where} takes (input, output) pairs, not {given!r}.")
        u, y = given
        if u in self.outputs and y in self.inputs:
            raise ValueError(f"A pair in {where} has the input first: write {given[::-1]!r}.")
        check_choice(f"The input of a pair in {where}", u, self.inputs)
        check_choice(f"The output of a pair in {where}", y, self.outputs)
        return u, y

    @property
    def title(self) -> str:
        """The heading of the plant's summary."""
        return (
            f"Plant from {', '.join(map(str, self.inputs))} to {', '.join(map(str, self.outputs))}"
        )

    def place(self, pair: Edge) -> tuple[int, int]:
        """Return the row and the column of an (input, output) pair in the gain matrix."""
        input, output = pair
        return self.outputs.index(output), self.inputs.index(input)

    def into(self, output: str) -> list[str]:
        """Return the inputs that drive an output."""
        return [u for u, y in self.pairs if y == output]


def keywords_by_fit(layout: Layout, given: Mapping[str, Any]) -> dict[FitKey, dict[str, Any]]:
    """Return the keywords of `MISO`, but for the data, for each fit that the plant needs.

    An output has a fit for each of its parametric modules, and one for all its others together.
    """
    unknown = [name for name in given if name not in _KEYWORDS]
    if unknown:
        name = unknown[0]
        raise TypeError(f"MIMO has no keyword {name!r}.{suggestion(name, _KEYWORDS)}")
    given = {name: value for name, value in given.items() if value is not None}
    if "target" in given:
        targets = given["target"]
        names = list(targets.values()) if isinstance(targets, Mapping) else [targets]
        for name in names:
            check_choice("target (one of the inputs)", name, [*layout.inputs, None])
    by_pair = {k: _by_pair(layout, k, given[k]) for k in _OF_TARGET + _BY_INPUT if k in given}
    by_output = {k: _by_output(layout, k, value) for k, value in given.items() if k not in by_pair}

    fits: dict[FitKey, dict[str, Any]] = {}
    for y in layout.outputs:
        inputs = layout.into(y)
        shared = {name: values[y] for name, values in by_output.items() if y in values}
        for name in by_pair.keys() & _BY_INPUT:
            shared[name] = {u: by_pair[name][u, y] for u in inputs if (u, y) in by_pair[name]}
        named_target = shared.pop("target", None)
        for u in inputs:
            own = {k: by_pair[k][u, y] for k in _OF_TARGET if (u, y) in by_pair.get(k, ())}
            own = {name: value for name, value in own.items() if value is not False}
            is_parametric = bool(own) or u == named_target
            target = u if is_parametric else None  # the non-parametric modules share one key
            fits[target, y] = {"output": y, "inputs": inputs, "target": target, **shared, **own}
    return fits


def shared_out(
    layout: Layout,
    fits: Collection[FitKey],
    argument: str,
    given: Mapping[Any, Any] | None,
    takes: Callable[[FitKey, str], bool] = lambda fit, name: True,
) -> dict[FitKey, dict[str, Any] | None]:
    """Return each fit's part of the plant's ``priors``, ``bounds`` or ``start``, or None.

    ``given`` maps parameters' names to values, which are for all fits. It may also map an output,
    or an (input, output) pair, to such a mapping. A pair's value overrides its output's, and that
    overrides the one for all. ``argument`` is the keyword's name, for messages.

    A value goes only to the fits for which ``takes(fit, name)`` says that they have the parameter.
    If none has it, all get it, so that they refuse it.
    """
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{argument} must be a mapping, not {given!r}.")
    groups = {key: value for key, value in (given or {}).items() if isinstance(value, Mapping)}
    for key in groups.keys() - set(layout.outputs):
        if layout.pair(key, argument) not in fits:
            raise ValueError(
                f"The module {key!r} is not parametric, so give its {argument} by output."
            )
    common = {key: value for key, value in (given or {}).items() if key not in groups}
    from_the_widest: list[tuple[list[FitKey], Mapping[str, Any]]] = [(list(fits), common)]
    for y in layout.outputs:
        of_this_output = [(target, output) for target, output in fits if output == y]
        from_the_widest.append((of_this_output, groups.get(y, {})))
    from_the_widest += [([fit], groups.get(fit, {})) for fit in fits]

    by_fit: dict[FitKey, dict[str, Any]] = {fit: {} for fit in fits}
    for members, values in from_the_widest:
        for name, value in values.items():
            takers = [fit for fit in members if takes(fit, name)]
            for fit in takers or members:
                by_fit[fit][name] = value
    return {fit: own or None for fit, own in by_fit.items()}


def _by_pair(layout: Layout, keyword: str, given: Any) -> dict[Edge, Any]:
    """Return a keyword's value for each (input, output) pair that is given one.

    ``given`` is one value for all, or a mapping by pair, by input, by output, or by output and then
    by input. A pair's own value overrides its input's and its output's, which must otherwise agree.
    """
    if not isinstance(given, Mapping):
        return dict.fromkeys(layout.pairs, given)
    entries = dict(given)
    for key, value in given.items():
        if key in layout.outputs and isinstance(value, Mapping):  # by output, and then by input
            del entries[key]
            entries |= {(u, key): own for u, own in value.items()}
    signals = (*layout.inputs, *layout.outputs)
    for key in entries:
        if key in signals:
            continue
        if not isinstance(key, tuple):
            check_choice(f"A name in {keyword}", key, signals)
        elif layout.pair(key, keyword) not in layout.pairs:
            raise ValueError(f"{keyword} is given for {key!r}, but that pair is absent.")

    found = {}
    for u, y in layout.pairs:
        if (u, y) in entries:
            value = entries[u, y]
        elif u in entries and y in entries and entries[u] != entries[y]:
            raise ValueError(f"{keyword} differs for {u!r} and {y!r}. Give it for {(u, y)!r} too.")
        else:
            value = entries.get(u, entries.get(y))
        if value is not None:
            found[u, y] = value
    return found


def _by_output(layout: Layout, keyword: str, given: Any) -> dict[str, Any]:
    """Return a keyword's value for each output.

    It may be given once for all, by output, or by signal. Then each output gets the entries of its
    own signals.
    """
    if keyword == "nonlinear" and isinstance(given, list | tuple | str):
        names = as_names(given)
        for name in names:
            check_choice("A name in nonlinear (one of the inputs)", name, layout.inputs)
        return {y: [u for u in layout.into(y) if u in names] for y in layout.outputs}
    if not isinstance(given, Mapping):
        return dict.fromkeys(layout.outputs, given)
    is_nested = all(isinstance(value, Mapping) for value in given.values())
    if keyword == "settings" and not is_nested:  # one mapping of settings for all outputs
        return dict.fromkeys(layout.outputs, given)
    if keyword in _COMMON:
        raise ValueError(f"A plant has one clock, so {keyword} cannot differ by output.")
    names_only_outputs = given.keys() <= set(layout.outputs)
    is_by_output = is_nested or (keyword == "at_rest" and names_only_outputs)
    if keyword in _BY_SIGNAL and not is_by_output:
        for name in given:
            check_choice(f"A name in {keyword}", name, (*layout.inputs, *layout.outputs))
        by_output = {}
        for y in layout.outputs:
            own_signals = {y, *layout.into(y)}
            by_output[y] = {name: value for name, value in given.items() if name in own_signals}
        return by_output
    for name in given:
        check_choice(f"{keyword} is said of a whole output, so a key of it", name, layout.outputs)
    return dict(given)


def _distinct(what: str, given: Sequence[str]) -> tuple[str, ...]:
    """Return one name or several as a tuple. There must be at least one, and no repeats."""
    names = tuple(as_names(given))
    if not names:
        raise ValueError(f"{what} is empty: a plant needs an output, and each output an input.")
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise ValueError(f"{repeated[0]!r} is repeated in {what}.")
    return names
