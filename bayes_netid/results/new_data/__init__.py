"""Using an estimate on a record: prediction, simulation, forecasts and validation."""
