"""The stated model with its data: the bridge from the user's names and units to the core.

`statement` checks the arguments of `MISO` and gives a `Structure`, which is made of the
`structure_parts` and holds no data. `equation` applies that to a record: it cuts the record at its
gaps (`segments`), brings the signals to unit size (`scaling`) and hands them to the core as a
`Problem`. `packing` turns the core's estimate back into the user's `Parameters`. Where samples are
missing or noisy, `imputation` fills them in first.
"""
