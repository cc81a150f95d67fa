"""From events to a model, its check and its forecasts."""
