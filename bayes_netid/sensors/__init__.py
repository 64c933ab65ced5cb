"""Imperfect sensors: their faults, their holes and their noise. Like the core, it sees arrays.

Signals are the rows of an array, with the output first and NaN where a sample is missing. A short
run of missing samples is a *hole*, which is filled in. A long one is a *gap*, which splits the
record into *stretches*.

Nothing here uses the model that the user has asked for. All is judged by one vector autoregression
of all the signals, which assumes less.

- The tools: `gaps` finds the stretches, `stack` lays them end to end, `autoregression` fits the
  model to them, and `filling` infers unknown samples under it.
- Faults: `suspects` and `spikes` pick out samples by their shape, `trial` tests those against the
  other signals, and `faults` runs both until nothing more is found.
- `holes` draws values for the holes, `noise` removes known sensor noise, and `resolution` finds the
  step of a coarse sensor.
"""
