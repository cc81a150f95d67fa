"""Other libraries' models and formats."""
