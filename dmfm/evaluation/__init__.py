"""The rolling backtest, its scores and comparisons, and the simulation study."""
