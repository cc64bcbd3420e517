"""A forecast, and the record of past out-of-sample forecasts that its intervals and paths come from."""
