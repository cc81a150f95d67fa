"""The scores behind the gradient of `expectation`."""
