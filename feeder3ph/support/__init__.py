"""What every layer may use: arrays, errors, ranks, clocks, signals and safe writing."""
