"""The drawing behind `jaxhawkes.plot` and the results' `plot()`. It imports matplotlib only when it draws."""
