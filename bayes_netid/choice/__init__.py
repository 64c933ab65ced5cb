"""Choosing what the user left out, and testing what was stated. Like the core, it sees arrays.

- The search: `procedure` is the entry. `structure_search` runs the one `loop` over `neighbours`,
  which it compares by their `score`. A `candidate` is one structure, `unstated` says which parts of
  it are open, and a `guide` is the non-parametric fit that gives a target its initial values.
- First guesses, by least squares or from the inputs' shape: `delays`, `onsets`, `feedthrough` and
  `hand_tests`.
- Other kinds of model: `simulation` for a free run, and `curves` for curves on the inputs.
- After the search: `plausible` weighs the runners-up. `contradictions`, `nonlinearity`, `cycles`
  and `free_run_check` test the winner.
"""
