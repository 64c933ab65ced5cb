"""What every layer may use: errors, progress, memory, and the differences between versions."""
