"""Other libraries' models and formats.

The manual's table of conventions follows tick's `HawkesKernelExp`, hawkesbook's `mutual_exp_hawkes_intensity`,
hawkeslib's `mv_exp_ll` and hawkes-rs's `multivariate.negative_log_likelihood`.
"""
